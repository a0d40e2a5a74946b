# SPDX-License-Identifier: GPL-2.0
"""serve.py MODULE SOCKET FOLDER: serves a WSGI application over TLS on an inherited socket.

Each request is logged in FOLDER/requests, with its user agent. The server ends with its stdin.
"""

import importlib
import os
import socket
import socketserver
import ssl
import sys
import threading
from pathlib import Path
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

module, descriptor, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
# The services read the command line as their own.
del sys.argv[1:]
application = importlib.import_module(module).application
# SQLite refuses some concurrent writers instead of making them wait.
one_at_a_time = threading.Lock()


def logged_application(environment: dict, start_response: object) -> object:
    line = "{HTTP_USER_AGENT}: {REQUEST_METHOD} {PATH_INFO}?{QUERY_STRING}\n"
    with one_at_a_time, (folder / "requests").open("a") as log:
        log.write(line.format_map({"HTTP_USER_AGENT": ""} | environment))
        return application(environment | {"wsgi.url_scheme": "https"}, start_response)


class Server(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True


tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(folder.parent / "certificate.pem", folder.parent / "key.pem")
listener = socket.socket(fileno=descriptor)
server = Server(listener.getsockname(), WSGIRequestHandler, bind_and_activate=False)
server.server_name, server.server_port = listener.getsockname()
server.setup_environ()
server.socket = tls.wrap_socket(listener, server_side=True, do_handshake_on_connect=False)
server.server_activate()
server.set_app(logged_application)
threading.Thread(target=server.serve_forever, daemon=True).start()
print("ready", flush=True)
sys.stdin.read()
os._exit(0)
