"""What the package knows about PyTorch's operators: which are affine, and which have regions of zero slope."""

RESHAPES = {
    *("view", "_unsafe_view", "_reshape_alias", "view_copy", "reshape", "squeeze", "unsqueeze", "alias", "clone"),
    *("_to_copy", "lift_fresh"),
}
"""ATen operators that leave a flattened value as it is."""

SPATIAL = {
    *("avg_pool2d", "avg_pool3d", "_adaptive_avg_pool2d", "_adaptive_avg_pool3d"),
    *(f"{kind}_pad{axes}d" for kind in ("reflection", "replication") for axes in (1, 2, 3)),
    *(f"{kind}{axes}d" for kind in ("upsample_nearest", "_upsample_nearest_exact") for axes in (1, 2, 3)),
    *("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d", "upsample_bicubic2d"),
    *("_upsample_bilinear2d_aa", "_upsample_bicubic2d_aa", "channel_shuffle"),
}
"""Linear ATen operators on images, which treat their first axis as a batch."""

BATCH_NORMS = {
    *("native_batch_norm", "_native_batch_norm_legit", "_native_batch_norm_legit_no_training"),
    *("_batch_norm_no_update", "cudnn_batch_norm", "miopen_batch_norm"),
}

_LINEAR_IN_FIRST = {
    *("t", "transpose", "permute", "expand", "repeat", "flip", "roll", "rot90", "diagonal", "diag_embed"),
    *("select", "slice", "narrow", "split", "split_with_sizes", "unsafe_split", "unbind", "unfold", "im2col", "col2im"),
    *("index", "_unsafe_index", "index_select", "gather", "take", "tril", "triu", "constant_pad_nd", "cat", "stack"),
    *("pixel_shuffle", "pixel_unshuffle", "neg", "div", "sum", "mean", "cumsum", "trace", "grid_sampler_2d"),
}
AFFINE_IN: dict[str, list[set[int]]] = {
    **{name: [{0}] for name in RESHAPES | SPATIAL | _LINEAR_IN_FIRST},
    **{name: [{0, 1}] for name in ("add", "sub", "rsub", "lerp", "copy", "fill", "slice_scatter", "select_scatter")},
    **{name: [{0}, {1}] for name in ("mul", "mm", "bmm", "mv", "dot")},
    **{name: [{0, 1}, {0, 2}] for name in ("addmm", "addmv", "baddbmm", "addcmul")},
    **{name: [{0, 3}] for name in ("index_add", "index_copy", "scatter", "scatter_add")},
    **{name: [{0, 2}] for name in ("index_put", "masked_fill")},
    **{name: [{0, 2}, {1, 2}] for name in ("convolution", "_convolution")},
    "addcdiv": [{0, 1}],
    "where": [{1, 2}],
}
"""For each ATen operator, the sets of argument positions in which it is jointly affine.

An operator that is called with a `rounding_mode` or with `reduce` is affine in none.
"""

AFFINE_IN_WEIGHTS: dict[str, list[set[int]]] = {
    **AFFINE_IN,
    **{name: [{0}] for name in ("embedding", "as_strided")},
    **{name: [{0, 2}, {1, 2}] for name in ("native_batch_norm", "cudnn_batch_norm")},
    "_prelu_kernel": [{1}],
    "native_layer_norm": [{2, 3}],
    "native_group_norm": [{1, 2}],
}
"""The same for a change of weights, which also reaches embeddings and the scale and shift of a normalisation."""

SATURATING = {
    *("sigmoid", "tanh", "softmax", "logsigmoid", "exp", "expm1", "erf", "erfc", "softplus"),
    *("elu", "celu", "gelu", "silu", "mish", "round", "floor", "ceil", "trunc", "sign"),
}
"""Autograd nodes whose slope is zero only by rounding, or is zero although they rise in steps."""
