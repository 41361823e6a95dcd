"""A fake network's controller on a loopback port, for the command line and the browser."""

import json
import threading
from contextlib import contextmanager

from flask import request
from werkzeug.serving import make_server

from controller_app.rest.api import create_api


@contextmanager
def served(net, amend=lambda path, answer: None, before=lambda: None):
    """Gives `HOST:PORT`. `amend` may change each JSON answer, and `before` runs ahead of it."""
    api = create_api(net.controller)
    api.before_request(before)

    @api.after_request
    def amended(response):
        if response.mimetype == "application/json":
            answer = response.json
            amend(request.path, answer)
            response.set_data(json.dumps(answer))
        return response

    server = make_server("127.0.0.1", 0, api, threaded=True)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    try:
        yield f"127.0.0.1:{server.port}"
    finally:
        server.shutdown()
        thread.join()
        server.server_close()
