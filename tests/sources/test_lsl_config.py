"""A lab's own LSL configuration. Every file that liblsl itself gets to read here is confined to loopback."""

import os
import subprocess
import sys

import pytest

from closedloop import InputError
from closedloop.sources.lsl_config import configure, content_for, read_config, write_private_config
from tests.processes import wait_for

LOOK = """
import sys
from closedloop.sources.lsl import visible
from closedloop.sources.lsl_config import configure, content_for, lab_file
assert lab_file() and "ResolveScope = machine" in content_for("network", lab_file())
configure(sys.argv[1])
print([info.name() for info in visible()])
"""


@pytest.mark.live
@pytest.mark.parametrize("scope", ["machine", "network"])
@pytest.mark.may_stall
def test_a_stream_that_only_the_labs_file_leads_to_is_found_in_one_look(tmp_path, scope):
    own = write_private_config(tmp_path / "sender.cfg")
    # No sender listens on this multicast port, so only KnownPeers finds it, and after liblsl's usual wait.
    port = int(read_config(own)["ports.MulticastPort"])
    text = own.read_text().replace(f"MulticastPort = {port}", f"MulticastPort = {port + 33}")
    (tmp_path / "lsl_api.cfg").write_text(text.replace("MulticastMinRTT = 0.05\n", ""))
    environment = {key: value for key, value in os.environ.items() if key != "LSLAPICFG"}
    command = [sys.executable, "-m", "tests.senders", "theirs", "250", "C3"]
    with subprocess.Popen(command, env=environment | {"LSLAPICFG": str(own)}, stdout=subprocess.PIPE) as sender:
        try:
            wait_for(sender.stdout.readline)
            done = subprocess.run(
                [sys.executable, "-c", LOOK, scope], env=environment, cwd=tmp_path, capture_output=True, text=True
            )
        finally:
            sender.kill()
    assert (done.stdout.strip(), "lsl_api.cfg" in done.stderr) == ("['theirs']", scope == "machine")


def test_on_this_machine_a_labs_file_never_widens_the_search(tmp_path):
    (tmp_path / "lab.txt").write_text("[multicast]\nResolveScope = site\n[lab]\nKnownPeers = {rig}\nSessionID = a\n")
    (tmp_path / "ours.txt").write_text(content_for("machine", tmp_path / "lab.txt"))
    values = read_config(tmp_path / "ours.txt")
    assert [values[key] for key in ("multicast.ResolveScope", "lab.KnownPeers", "lab.SessionID")] == [
        "machine",
        "{127.0.0.1}",
        "a",
    ]


@pytest.mark.parametrize(
    "text", ["# ours\n", "\ufeff[lab]\n", "[lab]\nSessionID =\n", "[lab]\na = 1\na = 2\n", "[ports]\nIPv6 = off\n"]
)
def test_a_file_that_liblsl_would_discard_is_refused_before_it_sees_it(tmp_path, monkeypatch, text):
    (tmp_path / "bad.txt").write_text(text, "utf-8")
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "bad.txt"))
    with pytest.raises(InputError, match=r"line \d.*multicast"):
        configure("machine")
