"""From `--method`, `--model` and `--random-seed` to a Model."""

from pathlib import Path
from typing import Any

from bids_mrfseg.dataset.records import check_format
from bids_mrfseg.errors import BadDataError, UsageError
from bids_mrfseg.files.text import read_json, read_text, read_toml
from bids_mrfseg.model.spec import Model


def choose_model(
    method: str | None = None, path: Path | None = None, seed: int | None = None
) -> Model:
    """The named method, overridden by the file's fields and then by the seed."""
    fields = _read_fields(path) if path else {}
    if seed is not None:
        fields["random_seed"] = seed
    try:
        model = Model.from_dict(fields, method=method)
    except UsageError as error:
        if path is None:
            raise
        raise UsageError(f"{path}: {error}") from error
    if model.library:
        from bids_mrfseg.dataset.library import read_library

        read_library(Path(model.library))  # so that a bad one is refused before any work
    return model


def _read_fields(path: Path) -> dict[str, Any]:
    try:
        is_json = path.suffix.lower() == ".json" or read_text(path).lstrip().startswith("{")
        content = read_json(path) if is_json else read_toml(path)
    except BadDataError as error:
        raise UsageError(str(error)) from error
    if is_json:
        if not isinstance(fields := content.get("Model"), dict):
            raise UsageError(f'{path} has no "Model". Give a TOML file, or a *_dseg.json sidecar.')
        check_format({"FormatVersion": 1} | content, path, "Give the sidecar as it was written.")
    else:
        fields = content
    if isinstance(library := fields.get("library"), str) and library:
        fields["library"] = str((path.parent / library).resolve())
    return fields
