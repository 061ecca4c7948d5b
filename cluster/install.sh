#!/usr/bin/env bash
# Installs tbsearch on a node, at the pinned versions: install.sh EXTRAS [VIRTUAL_ENVIRONMENT]
set -euo pipefail
extras=$1
environment=${2:-}

if [ -n "$environment" ]; then
  [ -x "$environment/bin/python" ] || python3.11 -m venv "$environment"
  export PATH="$environment/bin:$PATH"
  # Ray's launcher reads ~/.bashrc before each command, and must find ray there.
  line="export PATH=\"$environment/bin:\$PATH\"  # tbsearch"
  grep -qsxF "$line" ~/.bashrc || printf '\n%s\n' "$line" >> ~/.bashrc
fi

# From a copy: the build writes beside the source, which a container may not be allowed to.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r "$(dirname "$0")/../." "$copy"
python -m pip install --quiet -c "$copy/constraints.txt" "$copy[$extras]"
