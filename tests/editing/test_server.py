"""The language server, driven over standard input and output as an editor would."""

import json
import queue
import subprocess
import sys
import threading

import pytest

GOOD = """\
# What a new engine costs,
# in thousands.
param RC = 10   # Rust's name
const 𝛽 = load("beta.csv")
state  x in 0..9
shock  eps[a] ~ gumbel()
action a in {keep, replace}

let cost(x) = 0.1 * x
payoff = -𝛽 * cost(x) - RC * (a == replace) + eps[a]
next x = if a == replace then 0 else min(x + 1, 9)
discount 𝛽
"""


class Editor:
    def __init__(self, folder):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "ddclang", "lsp"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.document = {"uri": (folder / "my bus.ddc").as_uri()}
        self.count, self.inbox = 0, queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        while line := self.process.stdout.readline():
            if line.startswith(b"Content-Length"):
                length = int(line.split()[1])
            elif not line.strip():
                self.inbox.put(json.loads(self.process.stdout.read(length)))

    def tell(self, method, params=None, **more):
        body = json.dumps({"jsonrpc": "2.0", "method": method, "params": params, **more}).encode()
        self.process.stdin.write(b"Content-Length: %d\r\n\r\n%b" % (len(body), body))
        self.process.stdin.flush()

    def ask(self, method, params=None):
        self.count += 1
        self.tell(method, params, id=self.count)
        return self.inbox.get(timeout=60)["result"]

    def at(self, method, line, character):
        position = {"line": line, "character": character}
        return self.ask(
            f"textDocument/{method}", {"textDocument": self.document, "position": position}
        )

    def faults(self, event, document=(), **params):
        self.tell(
            f"textDocument/{event}", {"textDocument": self.document | dict(document), **params}
        )
        message = self.inbox.get(timeout=60)
        assert message["method"] == "textDocument/publishDiagnostics"
        return message["params"]["diagnostics"]

    def open(self, text):
        return self.faults("didOpen", {"languageId": "ddc", "version": 1, "text": text})

    def type(self, where, text):
        self.count += 1
        changes = [{"range": where, "text": text}]
        return self.faults("didChange", {"version": self.count}, contentChanges=changes)


def span(line, start, end):
    return {"start": {"line": line, "character": start}, "end": {"line": line, "character": end}}


@pytest.fixture(scope="module")
def editor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "beta.csv").write_text("0.9\n")
    editor = Editor(folder)
    try:
        able = editor.ask("initialize", {"processId": None, "capabilities": {}})["capabilities"]
        assert able["hoverProvider"] and able["documentFormattingProvider"]
        editor.tell("initialized", {})
        yield editor
        editor.ask("shutdown")
        editor.tell("exit")
        editor.process.stdin.close()
        assert editor.process.wait(timeout=30) == 0
    finally:
        editor.process.kill()


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_an_error_shows_at_its_span_and_goes_once_it_is_fixed(editor, ending):
    (fault,) = editor.open(GOOD.replace("* cost(x)", "* cots(x)").replace("\n", ending))
    assert fault["range"] == span(9, 15, 19)  # the bold beta counts twice in UTF-16
    assert fault["severity"] == 1
    assert fault["message"] == "`cots` is not defined\ndid you mean `cost`?"
    assert editor.type(fault["range"], "cost") == []


def test_warnings_and_the_faults_that_need_arrays(editor):
    assert editor.open(GOOD) == []
    (warning,) = editor.type(span(7, 0, 0), "const spare = 1")
    assert (warning["severity"], warning["range"]) == (2, span(7, 6, 11))
    editor.type(span(10, 48, 49), "10")
    (fault,) = editor.faults("didSave")
    assert fault["range"]["start"]["line"] == 10 and "outside its domain" in fault["message"]
    assert editor.faults("didClose") == []


def test_hover_definition_and_completion_work_beside_a_syntax_error(editor):
    assert len(editor.open(GOOD + "stat s = mean(\nnoise z ~ \nsta")) == 3
    shown = editor.at("hover", 9, 26)["contents"]["value"]
    assert "# in thousands.\nparam RC = 10   # Rust's name" in shown
    assert editor.at("definition", 9, 20)["range"] == span(4, 7, 8)
    assert editor.at("definition", 8, 20)["range"] == span(8, 9, 10)  # the function's own `x`
    assert editor.at("definition", 10, 19)["range"] == span(6, 19, 26)  # a label
    assert editor.at("hover", 2, 19) is editor.at("hover", 99, 0) is None

    def offered(line, character):
        return {item["label"] for item in editor.at("completion", line, character)}

    assert offered(12, 14) >= {"RC", "replace", "cost", "log", "where"}
    assert "gumbel" in offered(13, 10) and "RC" not in offered(13, 10)
    assert "observe" in offered(7, 0) and "log" not in offered(7, 0)


def test_formatting(editor):
    request = {"textDocument": editor.document, "options": {"tabSize": 4, "insertSpaces": True}}
    editor.open(GOOD.replace(" * ", "*"))
    (edit,) = editor.ask("textDocument/formatting", request)
    assert edit["newText"] == GOOD
    editor.type(edit["range"], edit["newText"])
    assert editor.ask("textDocument/formatting", request) == []
    editor.open("payoff = (")
    assert editor.ask("textDocument/formatting", request) is None


@pytest.mark.parametrize("mark", ["\f", "\v", "\x1c", "\x85", "\u2028", "\u2029"])
def test_only_the_protocols_line_ends_end_a_line(editor, mark):
    text = GOOD.replace("new engine", f"new{mark}engine").replace("\n\n", f"\n{mark}\n")
    (fault,) = editor.open(text.replace("* cost(x)", "* cots(x)"))
    assert fault["range"] == span(9, 15, 19)
    assert editor.type(fault["range"], "cost") == []
    request = {"textDocument": editor.document, "options": {"tabSize": 4, "insertSpaces": True}}
    (edit,) = editor.ask("textDocument/formatting", request)
    assert edit["newText"] == GOOD.replace("new engine", f"new{mark}engine")
    assert edit["range"]["end"] == {"line": 12, "character": 0}


def test_each_of_many_like_warnings_is_marked(editor):
    assert len(editor.open(GOOD + "".join(f"const k{n} = 1\n" for n in range(5)))) == 5
