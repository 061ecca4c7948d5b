#!/usr/bin/env bash
# Installs tbsearch on a node, at the pinned versions: install.sh EXTRAS [VIRTUAL_ENVIRONMENT]
set -euo pipefail
extras=$1
environment=${2:-}

# Nodes may share one home, and so one environment.
exec 9>~/.tbsearch.lock
flock 9

if [ -n "$environment" ]; then
  "$environment/bin/python" -m pip --version &>/dev/null || python3.11 -m venv "$environment"
  export PATH="$environment/bin:$PATH"
  # Ray's launcher reads ~/.bashrc before each command, and must find ray there.
  line="export PATH=\"$environment/bin:\$PATH\"  # tbsearch"
  grep -qsxF "$line" ~/.bashrc || printf '\n%s\n' "$line" >> ~/.bashrc
fi

# From a copy: the build writes beside the source, which a container may not be allowed to.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r "$(dirname "$0")/../." "$copy"
stamp=$(python -c 'import sys; print(sys.prefix)')/.tbsearch-installed
wanted=$(cd "$copy" && { echo "$extras"; find . -type f | sort | xargs sha256sum; } | sha256sum)
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
  python -m pip install --quiet -c "$copy/constraints.txt" "$copy[$extras]"
  echo "$wanted" > "$stamp"
fi
