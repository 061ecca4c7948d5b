"""Machines made of namespaces, on a network of their own that reaches nothing else.

Each has its own processes, /tmp and home, and sees neither the checkout's source nor any other's
files, except for /mnt, which all share.
"""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.helpers import ROOT

HOME = "/tmp/home"
_SET_UP = """
set -e
hostname {name}
mount --bind {folder}/passwd /etc/passwd
mount --bind {folder}/hosts /etc/hosts
mount --bind {shared} /mnt
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs tmpfs /run
for hidden in {hidden}; do mount -t tmpfs tmpfs $hidden; done
for kept in {kept}; do mkdir -p {folder}$kept; mount --rbind $kept {folder}$kept; done
mount --rbind {folder}/tmp /tmp
mkdir /run/sshd
ip link set lo up
echo ready
cat  # The host lasts no longer than the test's process.
exit
"""


def wait_for(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


class Host:
    def __init__(self, folder, name, address, with_source):
        self.name, self.address, self.folder = name, address, folder / name
        self.home = self.folder / "tmp" / "home"
        self.home.mkdir(parents=True, mode=0o700)
        (self.folder / "tmp").chmod(0o1777)
        users = Path("/etc/passwd").read_text().splitlines()[1:]
        (self.folder / "passwd").write_text(
            "\n".join([f"root:*:0:0::{HOME}:/bin/bash", *users, ""])
        )
        (self.folder / "hosts").write_text(f"127.0.0.1 localhost\n{address} {name}\n")
        hidden = (
            [] if with_source else [ROOT / p for p in ("tbsearch", "trainables", "search_spaces")]
        )
        kept = {p for p in (ROOT, Path(sys.prefix)) if p.is_relative_to("/tmp")}
        script = _SET_UP.format(
            name=name,
            folder=self.folder,
            shared=folder / "shared",
            hidden=shlex.join(map(str, hidden)),
            kept=shlex.join(sorted(map(str, kept))),
        )
        spaces = ["--net", "--pid", "--mount", "--uts", "--mount-proc", "--fork", "--kill-child"]
        self.process = subprocess.Popen(
            ["unshare", *spaces, "bash", "-c", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self.process.stdout.readline() == b"ready\n"
        (self.init,) = psutil.Process(self.process.pid).children()
        self.environment = {"HOME": HOME, "PATH": f"{sys.prefix}/bin:/usr/sbin:/usr/bin:/sbin:/bin"}

    def start(self, script, **options):
        enter = ["--target", str(self.init.pid), "--net", "--pid", "--mount", "--uts"]
        words = [shutil.which("nsenter"), *enter, "bash", "-c", f"cd {HOME}; {script}"]
        return subprocess.Popen(words, env=self.environment, stdin=subprocess.DEVNULL, **options)

    def attempt(self, script, seconds=900):
        """The exit code and the output. That goes to a file, which daemons may keep open."""
        log = self.folder / f"{time.monotonic_ns()}.log"
        with log.open("w") as output:
            code = self.start(script, stdout=output, stderr=output).wait(seconds)
        return code, log.read_text()

    def run(self, script, seconds=900):
        code, output = self.attempt(script, seconds)
        assert code == 0, f"{script} on {self.name}:\n{output[-6000:]}"
        return output

    def serve(self, script, port):
        self.run(f"({script}) > service-{port}.log 2>&1 &")
        wait_for(lambda: f":{port} " in self.run("ss -ltn"), f"port {port} on {self.name}")

    def destroy(self):
        """Like a power cut: the kernel ends every process of the namespace."""
        with suppress(psutil.NoSuchProcess):
            self.init.send_signal(signal.SIGKILL)
        self.process.__exit__(None, None, None)


@contextmanager
def network(folder, names, with_source=()):
    """Hosts by name. The first holds the switch."""
    tools = all(map(shutil.which, ("ip", "ss", "unshare", "nsenter")))
    if not tools or os.geteuid() or subprocess.run(["unshare", "--net", "true"]).returncode:
        pytest.skip("needs iproute2, util-linux and root, to make namespaces")
    (folder / "shared").mkdir()
    with ExitStack() as stack:
        hosts = {}
        for number, name in enumerate(names, 10):
            host = hosts[name] = Host(folder, name, f"192.0.2.{number}", name in with_source)
            stack.callback(host.destroy)
            switch = hosts[names[0]]
            if host is switch:
                host.run(f"ip link add eth0 type bridge; ip address add {host.address}/24 dev eth0")
            else:
                port = f"port{number}"
                cable = f"ip link add {port} netns {switch.init.pid} type veth"
                cable += f" peer eth0 netns {host.init.pid}"
                subprocess.run(["unshare", "--net", *cable.split()], check=True)
                switch.run(f"ip link set {port} master eth0 up")
                host.run(f"ip address add {host.address}/24 dev eth0")
            host.run("ip link set eth0 up")
        yield hosts
