"""Runs an exported model with onnxruntime-web, in headless Chromium."""

import json
import os
import shutil
import subprocess
import threading
from contextlib import ExitStack
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from queue import Queue

import pytest

PACKAGE = "onnxruntime-web@1"
PAGE = """<script type="module">
import * as ort from "./node_modules/onnxruntime-web/dist/ort.wasm.min.mjs";
let result;
try {
  const given = await (await fetch("inputs.json")).json();
  const session = await ort.InferenceSession.create("model.onnx");
  const shape = [given.lengths.length, given.audio[0].length];
  const outputs = await session.run({
    audio: new ort.Tensor("float32", Float32Array.from(given.audio.flat()), shape),
    lengths: new ort.Tensor("int64", BigInt64Array.from(given.lengths, BigInt), [shape[0]]),
  });
  result = outputs.score.data[0];
} catch (error) {
  result = String(error);
}
await fetch("result", {method: "POST", body: JSON.stringify(result)});
</script>"""
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def run_in_chromium(model, inputs):
    """Return the score, or the text of the browser's error."""
    if not (shutil.which("chromium") and shutil.which("npm")):
        pytest.skip("needs chromium and npm")
    site, results = Path("site").absolute(), Queue()
    install = ["npm", "install", "--prefix", site, "--ignore-scripts", "--no-audit", "--no-fund"]
    subprocess.run([*install, PACKAGE], check=True, capture_output=True)
    shutil.copy(model, site / "model.onnx")
    (site / "index.html").write_text(PAGE)
    (site / "inputs.json").write_text(json.dumps({k: v.tolist() for k, v in inputs.items()}))

    class Handler(SimpleHTTPRequestHandler):
        def do_POST(self):
            results.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_error(410)

    with ExitStack() as stack:
        server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=site))
        stack.enter_context(server)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        words = ["chromium", *FLAGS, f"--user-data-dir={site / 'profile'}"]
        words += ["--no-sandbox"] * (os.geteuid() == 0)  # It will not start as root without.
        address = f"http://127.0.0.1:{server.server_port}/"
        browser = stack.enter_context(
            subprocess.Popen([*words, address], stderr=subprocess.DEVNULL)
        )
        stack.callback(browser.terminate)
        return results.get(timeout=180)
