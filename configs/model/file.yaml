path: ???           # a file, timm/NAME or torchvision/NAME; model=PATH sets it
winner: largest     # which output is the prediction: largest or smallest
input_shape: null   # of one input, where the file does not state it
export_onnx: false  # also write repaired.onnx for a model in another format

# For a file of PyTorch weights: its class, or a YAML file with a Hydra _target_.
class: null         # package.module.Class, a function that returns a module, timm/NAME or torchvision/NAME
config: null
args: {}            # for either; they override a checkpoint's hyperparameters

units: auto         # of the data for a .nnet file: raw (the header's), normalised or auto
