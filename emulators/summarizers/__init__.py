"""Ways to reduce a block to an estimate and an information matrix.

`summarizer` is the contract. An emulator, a closed form, maximum likelihood and a user's function each meet it.
"""
