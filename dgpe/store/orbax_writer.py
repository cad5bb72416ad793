"""Writing one folder of a checkpoint through Orbax, on any rank and without the others. See `arrays` for its layout."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
import tensorstore

from dgpe.store.arrays import plain_path, zarr_spec


class _AnyRankHandler(ocp.type_handlers.NumpyHandler):
    """Writes all arrays in one transaction, into the store where Orbax's own handler finds them."""

    async def serialize(
        self,
        values: Sequence[np.ndarray],
        infos: Sequence[ocp.type_handlers.ParamInfo],
        args: Sequence[ocp.SaveArgs] | None = None,
    ) -> list[Any]:
        context = tensorstore.Context({"file_io_locking": {"mode": "none"}})
        transaction = tensorstore.Transaction(atomic=True)
        for value, info in zip(values, infos, strict=True):
            spec: dict[str, Any] = zarr_spec(str(info.parent_dir), str(info.name))
            spec["kvstore"]["config"] = {"manifest_kind": "single"}
            spec["metadata"] = {"shape": list(value.shape), "dtype": value.dtype.str, "compressor": None}
            array = await tensorstore.open(spec, create=True, context=context, transaction=transaction)
            await array.write(value, can_reference_source_data_indefinitely=True)
        await transaction.commit_async()
        return []


def _without_other_ranks() -> ocp.options.MultiprocessingOptions:
    rank = jax.process_index()
    return ocp.options.MultiprocessingOptions(
        primary_host=rank, active_processes={rank}, barrier_sync_key_prefix="alone"
    )


def _array_handler() -> ocp.PyTreeCheckpointHandler:
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, _AnyRankHandler()))
    return ocp.PyTreeCheckpointHandler(multiprocessing_options=_without_other_ranks(), type_handler_registry=registry)


def _save(folder: Path, handler: ocp.CheckpointHandler, contents: ocp.args.CheckpointArgs) -> None:
    with (
        plain_path(folder.parent) as parent,
        ocp.Checkpointer(handler, multiprocessing_options=_without_other_ranks()) as checkpointer,
    ):
        checkpointer.save(parent / folder.name, args=contents, force=True)


def _as_tree(arrays: Mapping[str, np.ndarray]) -> ocp.args.PyTreeSave:
    return ocp.args.PyTreeSave({name: np.asarray(array) for name, array in arrays.items()})


def write_arrays(folder: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a folder of arrays, in place of any that is there. It appears only when it is complete."""
    _save(folder, _array_handler(), _as_tree(arrays))


def write_step(folder: Path, arrays: Mapping[str, np.ndarray], record: Mapping[str, object]) -> None:
    """Write a step's folder in the same way, with the arrays in `state` and a JSON record in `record`."""
    options = _without_other_ranks()
    in_order = ocp.options.AsyncOptions(create_directories_asynchronously=False)  # or the arrays could come first
    handler = ocp.CompositeCheckpointHandler(
        composite_options=ocp.CompositeOptions(multiprocessing_options=options, async_options=in_order),
        state=_array_handler(),
        record=ocp.JsonCheckpointHandler(multiprocessing_options=options),
    )
    _save(folder, handler, ocp.args.Composite(state=_as_tree(arrays), record=ocp.args.JsonSave(record)))
