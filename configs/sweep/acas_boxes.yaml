# @package _global_
# The 36 instances of ACAS Xu that are unsafe: φ2 on 34 networks, φ8 on N2,9 and φ7 on N1,9.
defaults:
  - override /experiment: acas_boxes

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      instance: >-
        n21p2,n22p2,n23p2,n24p2,n25p2,n26p2,n27p2,n28p2,n29p2,n31p2,n32p2,n34p2,
        n35p2,n36p2,n37p2,n38p2,n39p2,n41p2,n43p2,n44p2,n45p2,n46p2,n47p2,n48p2,
        n49p2,n51p2,n52p2,n53p2,n54p2,n55p2,n56p2,n57p2,n58p2,n59p2,n29p8,n19p7
