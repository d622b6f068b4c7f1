"""Calibration: estimating some of the inputs, the parameters, from measurements of the outputs.

Both methods take the model f for right, and the measurements' errors for independent and normal:

    y_i = f_i(theta) + sigma_i eps_i,      eps_i ~ N(0, 1),      i = 1..m

where sigma_i is stated by the user, or else is one unknown number for each output.

Terms and shapes, throughout the package:

    parameters (p)     the inputs to estimate, theta
    experiments        the distinct values of the other inputs at which something was measured
    measurements (m)   the measured numbers y_i. One experiment may give several: outputs, instants, repeats
    trial              one value of theta. It costs a run of the model for each experiment
    slopes (m, p)      the Jacobian df/dtheta
    tangents (m, p)    the slopes with row i divided by sigma_i, written J
    solver's error     what is not smooth in a prediction: rounding, roughness or random noise

    shared             calibration (options, result, figures), reading, observations, printing
    least_squares      trials, differences, trust_region, search, covariance, profile
    bayesian           likelihood, tempering, priors
    checks of a fit    residuals, regression
"""
