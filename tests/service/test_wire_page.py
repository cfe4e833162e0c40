"""`docs/wire.md` against the code, and its client against a real daemon."""

import ast
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
import zmq

from closedloop.cli import commands
from closedloop.core.messages import Action, Describe, Description, ToDriver
from closedloop.core.status import Status
from closedloop.wire.codec import WireError, decode
from closedloop.wire.keys import admitting, make_keys
from closedloop.wire.news import Record, ToDaemon
from closedloop.wire.request import ask
from closedloop.wire.sockets import bind
from tests.processes import free_endpoint, rows, wait_for

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "wire.md").read_text("utf-8")
GENERATOR = runpy.run_path(str(DOCS / "generate_wire.py"))


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.S)


KEYS, CLIENT = blocks("python")
FRAMES = [json.loads(text) for text in blocks("json")]
SECTIONS = dict(re.findall(r"^#+ (.*)\n((?:(?!#).*\n)*)", PAGE, re.M))


def first_column(title):
    return sorted(re.findall(r"^\| `(\w+)` \|", SECTIONS[title].partition("|---")[2], re.M))


def type_of(kind):
    return kind.model_fields["type"].default


def test_the_tables_are_current():
    assert GENERATOR["page"]() == PAGE, "run python docs/generate_api.py"


def test_the_page_has_the_messages_fields_actions_and_records_of_the_code_and_no_others():
    messages = {f"`{type_of(kind)}`": kind for kind in GENERATOR["MESSAGES"]}
    assert {title for title in SECTIONS if title.startswith("`")} == set(messages)
    nested = {kind.__name__: kind for kind in GENERATOR["objects_in"](Status)[1:]}
    for title, kind in (messages | nested | {"The status": Status}).items():
        assert first_column(title) == sorted(set(kind.model_fields) - {"type"}), title
        assert all(field.description for name, field in kind.model_fields.items() if name != "type"), title
    assert first_column("Actions") == sorted(get_args(Action))
    listed = re.findall(r"^\| `(\w+)` \| \[(\w+)\]", SECTIONS["Records"], re.M)
    assert sorted(listed) == sorted((type_of(kind), kind.__name__) for kind in get_args(Record))


def test_each_object_links_to_its_fields():
    for page, anchor in re.findall(r"\]\((api\.md|)#([\w-]+)\)", PAGE):
        titles = re.findall(r"^#+ (.*)", (DOCS / (page or "wire.md")).read_text("utf-8"), re.M)
        assert anchor in {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_the_examples_are_real_frames_and_commands():
    for frame in FRAMES:
        if frame["type"] != "reply":
            decode(json.dumps(frame).encode(), ToDaemon | ToDriver)
        elif frame["ok"]:
            Status.model_validate(frame["status"])
        else:
            with pytest.raises(WireError) as refusal:
                decode(b'{"v": 1, "type": "arm", "deadline_s": 1}', ToDriver)
            assert str(refusal.value) == frame["message"]
    for _, name, *arguments in map(shlex.split, "".join(blocks("sh")).splitlines()):
        commands.commands[name].make_context(name, arguments)


def test_the_client_needs_only_pyzmq():
    nodes = [node for node in ast.walk(ast.parse(CLIENT)) if isinstance(node, ast.Import | ast.ImportFrom)]
    imported = {getattr(node, "module", alias.name) for node in nodes for alias in node.names}
    assert imported - sys.stdlib_module_names == {"zmq"}


def test_a_socket_with_the_pages_keys_is_admitted(tmp_path):
    rig, desk = map(str, make_keys(tmp_path, ["desk"]))
    exec(KEYS, names := {})
    with (
        zmq.Context() as context,
        admitting(context, rig),
        bind(context.socket(zmq.ROUTER), endpoint := free_endpoint(), "daemon", rig) as server,
        context.socket(zmq.DEALER) as socket,
    ):
        socket.linger = 0
        names["use_keys"](socket, desk)
        socket.connect(endpoint)
        socket.send(b"hello")
        assert server.poll(10_000)


@pytest.mark.slow
def test_the_client_runs_a_session_and_arming_is_refused_as_the_page_says(processes):
    processes.lab()
    processes.daemon()
    wait_for(lambda: (status := processes.client.status()).state == "ready" and not status.signal.problem)

    def answer_to(frame):
        with zmq.Context.instance().socket(zmq.DEALER) as socket:
            socket.linger, socket.rcvtimeo = 0, 10_000
            socket.connect(processes.daemon_endpoint)
            socket.send_json(frame)
            return socket.recv_json()

    frames = {frame.get("action"): frame for frame in FRAMES}
    now_s = answer_to(frames["status"])["status"]["clock_s"]
    late = answer_to(frames["arm"] | {"deadline_s": now_s - 1})
    assert answer_to(frames["disarm"])["status"]["disarms"] == 1
    overtaken = answer_to(frames["arm"] | {"deadline_s": now_s + 60})
    assert re.findall(r"\| false \| `(.*)` \|", PAGE) == [late["message"], overtaken["message"]]
    assert not overtaken["status"]["armed"]

    command = [sys.executable, "-c", CLIENT, processes.daemon_endpoint, processes.driver_endpoint]
    done = subprocess.run(command, input="arm\n", capture_output=True, text=True, timeout=90)
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    assert done.stdout.endswith("the driver is disarmed\nthe daemon is disarmed\n")
    status = processes.client.status()
    assert (status.armed, status.disarms, "by the operator" in status.disarm_reason) == (False, 2, True)
    printed = re.findall(r"^trial (\d+): (\w+)", done.stdout, re.M)
    assert len(printed) >= 3
    assert ask(processes.driver_endpoint, Describe(), Description, 10).pulses >= 1
    assert wait_for(lambda: [(row["attempt"], row["status"]) for row in rows(processes.out)][: len(printed)] == printed)
