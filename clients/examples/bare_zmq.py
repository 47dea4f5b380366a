"""The protocol with nothing but ZeroMQ and JSON, as any language can speak it.

python bare_zmq.py ipc://$XDG_RUNTIME_DIR/arfd/rig.sock
"""

import json
import sys
from typing import Any

import zmq

context = zmq.Context()
context.linger = 0
context.rcvtimeo = 30_000  # milliseconds

control = context.socket(zmq.REQ)
control.connect(sys.argv[1])


def ask(op: str, **fields: Any) -> Any:
    control.send_string(json.dumps({"op": op, **fields}))
    reply = json.loads(control.recv())
    if not reply["ok"]:
        sys.exit(reply["error"]["message"])
    return reply


events = context.socket(zmq.SUB)
events.connect(ask("status")["publish"])
events.subscribe("event.")

ask("start", metadata={"protocol": "bare"})
topic, body = events.recv_multipart()
print(topic.decode(), json.loads(body))
ask("mark", name="heard")
ask("stop")
