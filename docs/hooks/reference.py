"""Give each public name a page of the reference, which mkdocstrings fills from its docstrings."""

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import gmmct_torch

_NAMES = sorted(gmmct_torch.__all__, key=str.lower)
_OWN_METHODS = {"ColorTransfer": ["forward"], "RandomColorTransfer": ["forward"], "Config": ["from_toml"]}
"""These classes have other members too, which only torch, kornia or the package itself use."""
_MIXTURE = """
::: gmmct_torch.method.nearest.fitted_mixture.FittedMixture
    options: {heading: "What mixture returns", toc_label: "What mixture returns", heading_level: 2,
              show_signature: false, merge_init_into_class: false, separate_signature: false}
"""


def on_config(config: MkDocsConfig) -> MkDocsConfig:
    assert config.nav is not None
    config.nav.append({"Reference": [{name: _path_of(name)} for name in _NAMES]})
    return config


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name in _NAMES:
        content = f"::: gmmct_torch.{name}\n"
        if name in _OWN_METHODS:
            content += f"    options: {{members: {_OWN_METHODS[name]}}}\n"
        if name == "functional":
            content += _MIXTURE
        files.append(File.generated(config, _path_of(name), content=content))
    return files


def _path_of(name: str) -> str:
    return f"reference/{name}.md"
