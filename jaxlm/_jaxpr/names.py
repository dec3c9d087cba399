"""The names by which jaxlm knows primitives and their parameters.

If JAX renamed one, a comparison with it would just be false. So `tests/test_primitive_names.py` finds each in
a trace, as it does those in the tables of `_numpy/`.
"""

from jax.extend.core.primitives import closed_call_p

# jaxlm's own.
HOST_CALL, MODEL_CALL, RETYPE = "on_host", "jaxlm_model_call", "jaxlm_retype"

CUSTOM_JVP, CUSTOM_VJP = "custom_jvp_call", "custom_vjp_call"
ADD = "add"
ADD_ANY = "add_any"
BROADCAST_IN_DIM = "broadcast_in_dim"
CONCATENATE = "concatenate"
COND = "cond"
CONV_GENERAL_DILATED = "conv_general_dilated"
CONVERT_ELEMENT_TYPE = "convert_element_type"
COS = "cos"
CUMSUM = "cumsum"
DIV = "div"
DOT_GENERAL = "dot_general"
DYNAMIC_SLICE = "dynamic_slice"
DYNAMIC_UPDATE_SLICE = "dynamic_update_slice"
FFT = "fft"
GATHER = "gather"
INTEGER_POW = "integer_pow"
IOTA = "iota"
JIT = "jit"
LT = "lt"
MUL = "mul"
NEG = "neg"
PAD = "pad"
POLYVAL = "polynomial"  # In older versions of JAX it is a scan.
POW = "pow"
PVARY = "pvary"
REDUCE_SUM = "reduce_sum"
RESHAPE = "reshape"
REV = "rev"
SCAN = "scan"
SCATTER = "scatter"  # The names of its variants begin with this.
SCATTER_ADD = "scatter-add"
# The class of a parameter that stands for a search. In older versions of JAX that is a scan of comparisons.
SEARCH_SORTED = "SearchSorted"
SORTING_COMPARISONS = frozenset(["lt_to", "le_to"])
SELECT_N = "select_n"
SIN = "sin"
SLICE = "slice"
SPLIT = "split"
SQUARE = "square"
SQUEEZE = "squeeze"
STACK = "stack"
STOP_GRADIENT = "stop_gradient"
TILE = "tile"
TRANSPOSE = "transpose"
UNSTACK = "unstack"
WHILE = "while"

# Calls that mean no more than their body once nothing is left to differentiate.
BODY_OF_CALL = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    closed_call_p.name: "call_jaxpr",  # Its name differs between versions of JAX.
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

# Primitives by what they mean to the solver.
CUSTOM_DERIVATIVES = frozenset([CUSTOM_JVP, CUSTOM_VJP])
# Forward mode through a `custom_vjp` traces to this, and fails only when it is compiled.
UNTRANSPOSED = "custom_lin"
# Through these a program may read or change what it does not show.
OPAQUE = frozenset([HOST_CALL, "pure_callback", "io_callback", "ffi_call"])
# With one of these in it, a function may lack forward or reverse mode.
ONE_WAY = OPAQUE - {HOST_CALL} | {"while", "custom_vjp_call"}
# A program of these alone has derivatives of every order, in both modes.
EVER_DIFFERENTIABLE = frozenset([
    *("add", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "square", "integer_pow", "pow", "sqrt"),
    *("rsqrt", "exp", "expm1", "log", "log1p", "logistic", "erf", "erfc", "sin", "cos", "tan", "asin"),
    *("acos", "atan", "atan2", "sinh", "cosh", "tanh", "eq", "ne", "lt", "le", "gt", "ge", "and", "or"),
    *("not", "select_n", "convert_element_type", "jit", "broadcast_in_dim", "reshape", "squeeze"),
    *("transpose", "slice", "split", "unstack", "concatenate", "stack", "iota", "reduce_sum", "dot_general"),
])  # fmt: skip
# JAX traces the function inside one of these once, and then knows it by its identity.
REMEMBERED_BODIES = frozenset(["scan", "while", "cond", "remat2"])
# Each of these would be compiled once per Jacobian column.
TOO_LARGE_TO_REPEAT = frozenset(["scan", "while", "cond", "custom_linear_solve", "pure_callback", "ffi_call"])
# Calls that `row_chunk` looks inside.
CALLS = frozenset(BODY_OF_CALL) - {"custom_vmap_call"}
# Elementwise primitives with several operands.
ELEMENTWISE_OF_SEVERAL = frozenset([
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "atan2", "complex"),
    *("and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge", "select_n", "clamp"),
])  # fmt: skip
# Elementwise primitives that `_numpy/` has no rule for.
OTHER_ELEMENTWISE = SORTING_COMPARISONS | {"erf_inv", "igamma", "igammac", "bessel_i0e", "bessel_i1e"}
KEEPS_VALUES = frozenset(["broadcast_in_dim", "reshape", "squeeze", "convert_element_type"])
POLYNOMIAL = KEEPS_VALUES | {
    *("add", "sub", "mul", "neg", "square", "integer_pow", "transpose", "reduce_sum", "dot_general")
}
# Linear in all their floats together: entry by entry, and otherwise.
ENTRYWISE_SUMS = frozenset([
    *("add", "add_any", "sub", "neg", "select_n", "convert_element_type", "real", "imag", "complex", "conj"),
])  # fmt: skip
OTHER_SUMS = frozenset([
    *("broadcast_in_dim", "transpose", "rev", "pad", "concatenate", "stack", "reduce_sum", "cumsum", "fft"),
    *("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
])  # fmt: skip
COPIES = frozenset(["copy", "sharding_constraint", "reshard"])
POOLING = frozenset(["reduce_window_sum", "select_and_scatter_add"])
# Linear in any one of the operands in these places.
PRODUCTS = {
    **dict.fromkeys([MUL, DOT_GENERAL, CONV_GENERAL_DILATED], (0, 1)),
    **dict.fromkeys([DIV, *POOLING], (0,)),
    "triangular_solve": (1,),
}
# These pass NaN on, have finite slopes wherever their operands are finite, and pick no entries by a value.
FINITE_SLOPES = POLYNOMIAL | COPIES | {
    *("add_any", "tanh", "logistic", "erf", "sin", "cos", "max", "min", "abs", "conv_general_dilated"),
    *("slice", "split", "unstack", "concatenate", "stack", "pad"),
}  # fmt: skip
REDUCTIONS = frozenset([
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"),
])  # fmt: skip
# To these any integer is as good as another.
TAKES_A_SEED = frozenset(["random_seed", "random_fold_in"])
# After one of these, a sum of squares still counts as one.
KEEPS_SQUARES = KEEPS_VALUES | {"concatenate", "sqrt"}
# Primitives that mix the entries along an axis, and the parameter that names it.
ALONG_AN_AXIS = {
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"], "axis"),
    "sort": "dimension",
    "rev": "dimensions",
}

# The parameters that trace a custom derivative when it is first needed.
LAZY_RULES = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk"])
# The other parameters that are read, by primitive.
PARAMETERS = {
    BROADCAST_IN_DIM: ("broadcast_dimensions",),
    CONV_GENERAL_DILATED: ("dimension_numbers",),
    CUSTOM_JVP: ("num_consts",),
    CUSTOM_VJP: ("num_consts",),
    DOT_GENERAL: ("dimension_numbers",),
    DYNAMIC_SLICE: ("slice_sizes",),
    FFT: ("fft_lengths",),
    GATHER: ("dimension_numbers", "mode", "slice_sizes"),
    INTEGER_POW: ("y",),
    IOTA: ("dimension",),
    PVARY: ("axes",),
    RESHAPE: ("dimensions", "new_sizes"),
    SCAN: ("jaxpr", "length"),
    SCATTER: ("dimension_numbers",),
    SLICE: ("start_indices", "limit_indices", "strides"),
    SPLIT: ("sizes", "axis"),
    SQUEEZE: ("dimensions",),
    UNSTACK: ("axis",),
}
