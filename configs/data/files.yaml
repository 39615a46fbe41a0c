holdout: 0.5        # the fraction of `ordinary` that is held out for measuring; the rest is the reference set
batch_size: null

task: auto          # or multiclass, binary, multilabel or regression, where the labels leave it open
tolerance: null     # for regression: the largest error that counts as right, for all outputs or for each

# Images become (pixel / divide_by - mean) / std. A timm or torchvision model brings its own recipe.
size: null          # [height, width]; by default, the model's
resize: null        # scale the short side to this and crop the centre; by default, stretch
divide_by: null     # 255 for images; arrays of uint8 need it said
mean: [0.0]
std: [1.0]
channels: null      # rgb, bgr or grey; by default rgb, or grey for a model with one channel
white: null         # in 16-bit images; by default 65535
apply_to: auto      # all: arrays of floats and tables are scaled too; pixels: they are left as they are

# Tables and arrays
label_column: null  # a name, first, last or a list; by default one called label, class or target
text_column: null   # for a text model: a name, or two for pairs
features: null      # the columns that the model takes, in its order, or a table that has them so
ignore_columns: null
header: null        # true or false, where the first row leaves it open
add_space: null     # between a prompt and a target that would run together; by default, if no target starts with one
chat: null          # true: prompts go through the tokenizer's chat template; false: they stay bare, with no warning
prefixes: 0         # each target in failures= must also follow its prompt after this many random prefixes
sheet: null         # of a workbook with several
arrays: null        # in an .npz file: [INPUTS,LABELS]
encoding: null      # for text that is neither UTF-8 nor UTF-16
decimal: null       # comma or point, where the numbers leave it open
