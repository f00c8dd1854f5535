"""An HTTP server whose answers a careless proxy would change: `backend.py PORT`."""

import gzip
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        """Redirects, and echoes the request's target, `Referer` and body, compressed."""
        received = self.rfile.read(int(self.headers["Content-Length"]))
        body = gzip.compress(f"{self.path} {self.headers['Referer']} ".encode() + received)
        self.send_response(302)
        self.send_header("Location", "http://x/y")
        self.send_header("Set-Cookie", "a=1; Path=/")
        self.send_header("Set-Cookie", "b=2")
        self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler)
    print("ready", flush=True)
    server.serve_forever()
