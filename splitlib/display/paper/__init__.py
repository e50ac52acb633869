"""The measurements, tables and pictures that belong to particular notebooks.

`clocks` draws the noise that methods share.
`claims` compares with the paper's experiments, `distributions` uses the master equation, `lemmas`
measures the paper's theory, `readout` asks why Strang wins, and `fronts` is reaction–diffusion.
"""
