import dataclasses
import pickle

import pytest
from helpers import ROOT, delta_e

import gmmct_torch as gmmct
from gmmct_torch import Config


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_presets_load_and_recolor(path, source, example):
    config = Config.from_toml(path)
    assert (config == Config()) == (path.stem == "paper")
    assert delta_e(gmmct.transfer(source, example, config=config), source).mean() > 3


def test_defaults_follow_match_unless_chosen():
    assert dataclasses.replace(pickle.loads(pickle.dumps(Config())), match="distribution") == Config(
        match="distribution"
    )
    assert dataclasses.replace(Config(match="distribution"), match="nearest") == Config()
    assert dataclasses.replace(Config(mu=0.005), match="distribution").mu == 0.005
    assert Config(match="distribution", kernel_size=15, alpha=1).mu > 0


def test_stability_limit():
    assert Config(mu=0.0607).mu == 0.0607
    for options in ({"mu": 0.0608}, {"mu": 0.05, "alpha": 0.5}, {"kernel_size": 21}):
        with pytest.raises(ValueError, match="unstable"):
            Config(**options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("iterations", value) for value in (-1, 10**9, 2.5, True, "5")],
        *[("kernel_size", value) for value in (1, 4, 999)],
        *[("alpha", 0), ("alpha", float("nan")), ("mu", -1), ("initial_variance", 0), ("strength", 1.5)],
        *[("neighbors", 0), ("neighbors", 10**6), ("palette_size", 0), ("palette_size", 10**400), ("match", "near")],
    ],
    ids=lambda value: str(value)[:16],
)
def test_bad_values_name_their_option(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        Config(**{name: value})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(encoding, line_end, tmp_path):
    text = line_end.join(["# café…", "iterations = 7", "mu = 0", 'palette_size = "none"', ""])
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    assert Config.from_toml(tmp_path / "c.toml") == Config(iterations=7, mu=0, palette_size=None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("neighbours = 3", "'neighbours'; did you mean 'neighbors'"),
        ('iterations = "ten"', "iterations must be a whole number, got 'ten'"),
        ('match = "distrbution"', "did you mean 'distribution'"),
        ("[options]\nmu = 0", "unknown option 'options'"),
        ("alpha = 0,1", "line 1"),
    ],
)
def test_mistakes_name_the_file_and_the_key(text, words, tmp_path):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(ValueError, match=f"mine.toml.*{words}"):
        Config.from_toml(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("name", "value"),
    {
        **{"iterations": 7, "alpha": 0.2, "mu": 0.001, "initial_variance": 2.0, "kernel_size": 3},
        **{"neighbors": 5, "palette_size": 64, "match": "distribution", "strength": 0.8},
    }.items(),
)
def test_a_missing_key_keeps_its_default(name, value, tmp_path):
    (tmp_path / "c.toml").write_text(f"{name} = {value!r}")
    assert Config.from_toml(tmp_path / "c.toml") == Config(**{name: value})
    (tmp_path / "c.toml").write_text("")
    assert Config.from_toml(tmp_path / "c.toml") == Config()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_typo_is_not_blamed_on_the_encoding(encoding, tmp_path):
    (tmp_path / "a.toml").write_text("# fa\xe7ade\nmatch = grade\n", encoding)
    with pytest.raises(ValueError, match="mistake in 'match = grade'") as caught:
        Config.from_toml(tmp_path / "a.toml")
    assert "UTF" not in str(caught.value)
