"""What a run asks of the hub, which a server of the test's own plays."""

import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from trainables.pretrained import is_offline

COMMIT = "c" * 40
SCRIPT = """
from tbsearch.features.encoders.loading import load_encoder
from tbsearch.spaces.configuration import configure
auto = configure("auto", {})
print(len(auto.space.portfolio), *auto.notes)
if not auto.notes:
    print(load_encoder("openai/whisper-base", False).revision)
"""


@pytest.fixture
def server(published):
    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            hub.requests.append((self.command, self.path, self.headers.get("Content-Length")))
            file = published / "whisper" / Path(self.path).name
            content = file.read_bytes() if file.is_file() else b""
            self.send_response(200 if content else 404)
            headers = {"X-Repo-Commit": COMMIT, "ETag": file.stem, "Content-Length": len(content)}
            for name, value in headers.items():
                self.send_header(name, str(value))
            self.end_headers()
            return content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as hub:
        hub.requests = []
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        yield hub
        hub.shutdown()


def configure_auto(server):
    environment = os.environ | {
        "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
        "HF_HOME": str(Path("hub").absolute()),
        "HF_HUB_OFFLINE": "0",
    }
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_first_run_says_what_it_downloads_and_the_second_opens_no_connection(server):
    first = configure_auto(server)
    assert first.stdout.split() == ["42", COMMIT]
    assert "Downloading openai/whisper-base (" in first.stderr
    assert all(method != "POST" and length is None for method, _, length in server.requests)
    assert any(path.endswith("model.safetensors") for _, path, _ in server.requests)
    server.requests.clear()
    second = configure_auto(server)
    assert (second.stdout, second.stderr, server.requests) == (first.stdout, "", [])


def test_without_a_connection_auto_goes_on_and_says_so_in_one_line(server):
    server.shutdown()
    server.server_close()
    done = configure_auto(server)
    (line,) = done.stdout.splitlines()
    assert line.startswith("26 The search goes on without") and "features.encoder=FOLDER" in line
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("value", "offline"), [("1", True), ("true", True), ("0", False), ("false", False), ("", False)]
)
def test_only_a_true_value_means_offline(monkeypatch, value, offline):
    monkeypatch.setenv("HF_HUB_OFFLINE", value)
    assert is_offline() == offline
