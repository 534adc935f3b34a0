"""The options that say where and how a result is saved."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.result_files import check_output

if TYPE_CHECKING:
    from gpuscan.api.result import Result


class Output(NamedTuple):
    """Where and how to save a result."""

    folder: Path | None
    overwrite: bool
    save_fields: bool
    no_report: bool = False
    underlay: Image | None = None

    @classmethod
    def take(cls, given: dict[str, Any]) -> "Output":
        """Check the output options before any work is done, and remove them from `given`."""
        folder, underlay = given.pop("output", None), given.pop("underlay", None)
        output = cls(
            None if folder is None else Path(folder),
            given.pop("overwrite", False),
            given.pop("save_fields", False),
            given.pop("no_report", False),
        )
        if output.folder is not None:
            check_output(output.folder, output.overwrite)
        elif output.save_fields or underlay is not None:
            flag = "--save-fields" if output.save_fields else "--underlay"
            raise InputError(f"{flag} needs a folder to write to; add -o DIR.")
        if underlay is None:
            return output
        from gpuscan.result.underlay import read_underlay

        return output._replace(underlay=read_underlay(underlay))

    def deliver(self, result: "Result") -> "Result":
        if self.folder is not None:
            result.save(
                self.folder,
                overwrite=self.overwrite,
                save_fields=self.save_fields,
                no_report=self.no_report,
                underlay=self.underlay,
            )
        return result
