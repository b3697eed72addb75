"""Adds the README and the changelog to the site, so that there is only one of each to maintain."""

from pathlib import Path

from mkdocs.structure.files import File

PAGES_FROM_ROOT = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}


def on_files(files, config):
    for source, page in PAGES_FROM_ROOT.items():
        text = Path(config.config_file_path).with_name(source).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, **_):
    for source, page in PAGES_FROM_ROOT.items():
        markdown = markdown.replace(f"](../{source}", f"]({page}")
    return markdown
