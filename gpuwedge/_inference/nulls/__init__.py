"""What moves under the null hypothesis. Each scheme allows for the covariates in its own way.

permute  Labels (`groups`) or numbers (`outcome`) move within strata. Covariates cut those into
         `runs` of like units, and `adjusting` shrinks their effect on the data. This is *matching*.
flip     The signs of one sample's units are flipped (`signs`).
redraw   The covariates are taken out of the tested term (`regression`), and what is left is flipped
         and shuffled (`redraws`).
"""
