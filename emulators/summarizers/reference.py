"""Summarisers as JSON values: enough to find one again, and to tell it from others."""

from typing import Any

from emulators.summarizers.description import describe_model
from emulators.summarizers.summarizer import Summarizer

Reference = dict[str, Any]


def reference_to(summarizer: Summarizer) -> Reference:
    """Return the model's description, the checkpoint's checksum, and the kind of summaries."""
    return {"model": describe_model(summarizer.model), "checkpoint": summarizer.checksum, "summaries": summarizer.kind}


def in_words(reference: Reference) -> str:
    """Name a reference in a few words."""
    model = reference["model"]
    details = [f"{name} = {value}" for name, value in model["options"].items() if value is not None]
    regression = model.get("regression", {})
    details += [terms[0] for terms in regression.get("terms", {}).values()]
    details += [f"ar = {regression['order']}"] if regression.get("order") else []
    details.append(reference["summaries"])
    if reference["checkpoint"]:
        details.append(f"checkpoint {reference['checkpoint'][:8]}")
    return f"{model['name']} ({', '.join(details)})"
