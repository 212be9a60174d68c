"""The images of a result, each made only when it is wanted."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bids_mrfseg.anatomy.brain import Brain
from bids_mrfseg.dataset import derivatives as names
from bids_mrfseg.pipeline.stages import Inputs, Tissues
from bids_mrfseg.registration.register import Registration
from bids_mrfseg.registration.resampling import to_template
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume, unpack


def native_maps(
    inputs: Inputs, brain: Brain, tissues: Tissues
) -> dict[str, Callable[[], np.ndarray]]:
    fit = tissues.fit
    findings = {names.WM_LESIONS: fit.lesions, names.ABNORMAL: brain.abnormal}
    return {
        names.PREPROC: lambda: _shortened(inputs.t1w.data / fit.bias),
        names.BIAS_FIELD: lambda: _shortened(fit.bias.copy()),
        **{names.PROBSEG[tissue]: partial(_fraction, tissues, tissue) for tissue in Tissue},
        names.BRAIN_MASK: lambda: brain.mask,
        names.CEREBELLUM_MASK: lambda: tissues.cerebellum,
        names.CEREBELLUM_DSEG: lambda: fit.labels * tissues.cerebellum,
        names.OUTLIERS: lambda: fit.outliers,
        **{tail: found.view for tail, found in findings.items() if found is not None},
        names.DSEG: lambda: fit.labels,
    }


def template_maps(
    t1w: Volume, registration: Registration, fractions: np.ndarray, mask: np.ndarray
) -> dict[str, Callable[[], Volume]]:
    def carried(tissue: Tissue, modulate: bool = False) -> Volume:
        fraction = unpack(fractions[tissue.row], mask)
        return to_template(fraction, t1w, registration, modulate=modulate)

    return {
        **{names.TEMPLATE_PROBSEG[tissue]: partial(carried, tissue) for tissue in Tissue},
        names.MODULATED_GM: partial(carried, Tissue.GM, modulate=True),
    }


def _fraction(tissues: Tissues, tissue: Tissue) -> np.ndarray:
    return unpack(tissues.fit.fractions[tissue.row], tissues.mask)


def _shortened(values: np.ndarray) -> np.ndarray:
    """Round float32, in place, to 16 significant bits: far below the noise, and quicker to zip."""
    bits = values.view(np.uint32)
    bits += 0x80
    bits &= 0xFFFFFF00
    return values
