"""Test CURVE, from `arfctl keygen` to a rig that admits only the clients that it knows."""

import pytest
import zmq
import zmq.auth

from arfctl import Client, NoAnswer
from tests.support.harness import entries, free_port


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(lab, arfctl):
    arfctl("keygen", "keys/laptop")
    public, secret = (lab.folder / f"keys/laptop.{end}" for end in ("key", "key_secret"))
    assert secret.stat().st_mode & 0o777 == 0o600
    pair = zmq.auth.load_certificate(secret)
    assert zmq.auth.load_certificate(public) == (zmq.curve_public(pair[1]), None)
    public.unlink()
    assert "exists" in arfctl("keygen", "keys/laptop", status=2).stderr
    assert zmq.auth.load_certificate(secret) == pair and not public.exists()


@pytest.mark.long
def test_a_client_with_an_unknown_key_or_none_can_neither_command_nor_listen(lab, counter, arfctl):
    for name in ("rig", "allowed/known", "stranger"):
        arfctl("keygen", name)
    endpoint, publish = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    daemon = counter(f"""
        [control]
        endpoint = "{endpoint}"
        publish = "{publish}"
        secret_key = "rig.key_secret"
        authorized_keys = "allowed"
    """).start(wait=False)
    server_key = lab.folder / "rig.key"
    known, stranger = (lab.folder / f"{name}.key_secret" for name in ("allowed/known", "stranger"))
    options = ("--endpoint", endpoint, "--server-key", server_key, "--key")
    arfctl(*options, known, "wait", "--timeout", 120)

    with zmq.Context() as context:
        listeners = {}
        for key in (known, stranger, None):
            listeners[key] = listener = context.socket(zmq.SUB)
            if key:
                listener.curve_publickey, listener.curve_secretkey = zmq.auth.load_certificate(key)
                listener.curve_serverkey = zmq.auth.load_certificate(server_key)[0]
            listener.connect(publish)
            listener.subscribe("")
        refused = arfctl(*options, stranger, "mark", "stranger", status=1)
        assert "authorised your key" in refused.stderr
        with Client(endpoint=endpoint, timeout=0.5) as keyless, pytest.raises(NoAnswer):
            keyless.mark("keyless")
        with Client(endpoint=endpoint, key=known, server_key=server_key, timeout=60) as rig:
            frame = rig.mark("known")
            assert any(block.frame > frame for block in rig.samples("mic1"))
            assert listeners[known].poll(60_000)
            heard = [key for key, listener in listeners.items() if listener.poll(0)]
            rig.shutdown()
        context.destroy(0)
    assert heard == [known]
    daemon.finish()
    assert entries(lab.folder / "rig.arf")[0].data["marks"]["name"].tolist() == [b"known"]
    assert "public key" in arfctl(*options, server_key, "status", status=2).stderr
