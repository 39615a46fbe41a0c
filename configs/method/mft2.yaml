# The paper's MFT[2].
defaults: [mft1, _self_]

name: mft2
sgd: ${sgd.second}
