holdout: 0.5        # the share of `ordinary` that measures drawdown; the rest is the reference set
batch_size: null

# Images become (pixel / divide_by - mean) / std. A timm or torchvision model brings its own recipe.
size: null          # [height, width]; by default, the model's
resize: null        # scale the short side to this and crop the centre; by default, stretch
divide_by: null     # 255 for images; arrays of uint8 need it said
mean: [0.0]
std: [1.0]
channels: null      # rgb, bgr or grey; by default rgb, or grey for a model with one channel

# Tables
label_column: null  # by default label, class or target; the last column when there is no header
encoding: null      # for text that is neither UTF-8 nor UTF-16
decimal: null       # comma or point, where the numbers leave it open
