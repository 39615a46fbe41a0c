path: ???           # a file, a save_pretrained folder, a hub name, timm/NAME or torchvision/NAME; model=PATH sets it
winner: largest     # which output is the prediction: largest or smallest
threshold: null     # binary or multilabel: the probability above which the answer is yes, or one for each output
input_shape: null   # of one input, where the file does not state it
export_onnx: false  # also write repaired.onnx for a model in another format

# For a file of PyTorch weights: its class, or a YAML file with a Hydra _target_.
class: null         # package.module.Class, a function that returns a module, timm/NAME or torchvision/NAME
config: null
args: {}            # for either; they override a checkpoint's hyperparameters
key: null           # where the deployed state dict is, if several fit

output: null        # of several outputs, the name or position of the one that holds the scores
tokenizer: null     # a folder or hub name, for a text model that has none beside it
units: auto         # of the data for a .nnet file: raw (the header's), normalised or auto
