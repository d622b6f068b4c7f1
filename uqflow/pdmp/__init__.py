"""Systems of components that fail and are repaired over time: piecewise deterministic Markov processes.

A trajectory has a *regime* v, which is one state of every component, and continuous *variables* z
[Chennetier, section 3]. Between jumps the variables follow the *flow*, dz/dt = F(v, z, t). A *random* jump j changes
one component's state at the rate lambda_j(v, z, t), and a *forced* jump does so as soon as its condition holds. The
question is the probability that the failure condition holds before the horizon.

    the process            options, system, state, switches
    following it           integrator, flow, trajectories
    importance sampling    courses, committor, tuning, input_laws, routes, steering
    as a study's model     model

Trajectories are simulated together, and n is always their number: the first axis of an array.
"""
