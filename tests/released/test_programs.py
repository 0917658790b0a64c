"""The examples in each release's docs still run. Their output may differ, since draws may."""

import doctest
import subprocess
from pathlib import Path

import pytest

from tools import RELEASES

ROOT = Path(__file__).parents[2]


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8", check=True).stdout


def examples_in(text):
    return [example for example in doctest.DocTestParser().get_examples(text) if not example.options.get(doctest.SKIP)]


def code_of(text):
    return {example.source for example in examples_in(text)}


@pytest.mark.compiles
@pytest.mark.parametrize("commit", RELEASES.values())
def test_examples_that_todays_docs_no_longer_hold(commit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = [code_of(page.read_text("utf-8")) for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))]
    pages = [
        name for name in git("ls-tree", "--name-only", commit, "README.md", "docs/").split() if name.endswith(".md")
    ]
    assert len(pages) > 10
    for page in pages:
        text, namespace = git("show", f"{commit}:{page}"), {"__name__": "released"}
        if any(code_of(text) <= code for code in today):
            continue
        for example in examples_in(text):
            code = compile(example.source, f"{commit}:{page}", "exec")
            if example.exc_msg is None:
                exec(code, namespace)
            else:
                with pytest.raises(Exception) as caught:
                    exec(code, namespace)
                assert example.exc_msg.startswith(caught.type.__name__)
