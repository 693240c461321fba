"""Which recordings a model has learnt from, so that it is never scored on them."""

from collections.abc import Sequence

from mibci.core.errors import MibciError
from mibci.data.blocks import Block
from mibci.data.signature import Recogniser, signatures
from mibci.decoding.records import Recipe, Signature


def record_seen(recipe: Recipe, blocks: Sequence[Block]) -> None:
    """Add these blocks to what the recipe's model has learnt from. They have the recipe's channels and working rate."""
    add_signatures(recipe, signatures(blocks, recipe["channels"], recipe["preprocess"]["sfreq"]))
    recipe["trained_on"] = sorted(
        {*recipe["trained_on"], *(block.fingerprint for block in blocks if block.fingerprint)}
    )


def inherit_seen(recipe: Recipe, earlier: Recipe) -> None:
    """Add all that an earlier model had learnt from to what the recipe's model has, which starts from its weights."""
    add_signatures(recipe, earlier.get("seen", []))
    recipe["trained_on"] = sorted({*recipe["trained_on"], *earlier["trained_on"]})


def add_signatures(recipe: Recipe, new: Sequence[Signature]) -> None:
    """Add the signatures that the recipe does not hold yet."""
    by_bits = {signature["bits"]: signature for signature in [*recipe.get("seen", []), *new]}
    recipe["seen"] = list(by_bits.values())


def refuse_seen(
    learnt: Recipe, online: Sequence[Block], channels: Sequence[str], sfreq: float, model_name: str
) -> None:
    """Raise if the model with the recipe `learnt` was trained on any of the online blocks.

    channels, sfreq: the blocks' channel names and working rate. model_name: what the message calls the model.
    """
    seen = Recogniser(online, channels, sfreq).find(learnt.get("seen", []))
    if seen is None:
        seen = next((block for block in online if block.fingerprint in learnt["trained_on"] and block.is_whole), None)
    if seen is not None:
        raise MibciError(f"{model_name} was trained on {seen.name}, so that recording cannot be scored as online.")
