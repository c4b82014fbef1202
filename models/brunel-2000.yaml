title: "Brunel 2000: where a network of excitatory and inhibitory neurons starts to oscillate"
text: |
  Brunel (J. Comput. Neurosci. 8, 183) finds by hand when the asynchronous state of a network of leaky integrate-and-fire neurons loses its stability. Here popc finds the same from the neuron's equation, through the Fokker–Planck density with its threshold and reset. The parameters are the strength g of inhibition relative to excitation, and the external rate η in units of the rate that just reaches the threshold. Times are in ms.
  As in the paper's theory, each neuron's many small inputs are a mean and a white noise, which both follow the populations' rates. The exact runs are of that model too, and not of a sparse graph. Yellow marks are those runs: a square where the mean potential only fluctuates, and a star where it oscillates.
model: brunel
seed: 1

analyses:
  - name: states
    title: The three stationary states of the paper's table 1
    text: |
      The paper gives the rate of each state, and the frequency of the mode that grows. A root's imaginary part is that frequency in radians for each ms, so 190 Hz is 1.194, and 29 Hz is 0.182.
    stability: {system: density}
    plot: {kind: distribution}
    cases:
      - {label: Fast oscillation, set: {g: 6, eta: 4}}
      - {label: Asynchronous, set: {g: 5, eta: 2}}
      - {label: Slow oscillation, set: {g: 4.5, eta: 0.9}}
    paper:
      - {what: "The rate in Hz at g = 6, η = 4", case: Fast oscillation, paper: 55.8, popc: &rate equilibria/0/observables/hertz}
      - {what: The frequency of the fast oscillation, case: Fast oscillation, paper: 1.194, within: 0.006, popc: &omega equilibria/0/roots/0/1}
      - {what: "The rate at g = 5, η = 2", case: Asynchronous, paper: 38.0, popc: *rate}
      - {what: Its unstable roots, case: Asynchronous, paper: 0, popc: equilibria/0/unstable_roots}
      - {what: "The rate at g = 4.5, η = 0.9", case: Slow oscillation, paper: 6.5, popc: *rate}
      - {what: The frequency of the slow oscillation, case: Slow oscillation, paper: 0.182, within: 0.006, popc: *omega}

  - name: inhibition
    title: Where inhibition prevails
    text: |
      Above the upper Hopf curve, strong input and delayed inhibition make a fast oscillation. Inside the two thin lobes near η = 0.9 the network oscillates slowly, and below them it is all but silent. The neurons fire irregularly in all of these states.
    hopf:
      system: density
      vary: {g: 4:8, eta: 0.7:4}
      runs:
        set: {N_E: 80000, N_I: 20000}
        time: 900
        discard: 400
        dt: 0.05
        at:
          a: {g: 4.7, eta: 3.6}
          b: {g: 6.3, eta: 3.6}
          c: {g: 7.5, eta: 2}
          d: {g: 7.5, eta: 3.1}
          e: {g: 4.5, eta: 1.3}
          f: {g: 4.9, eta: 0.87}
          g: {g: 5.2, eta: 0.76}
    quick: skip
    paper:
      - {what: "Of 7 exact runs where inhibition prevails, those that agree with the density", paper: 7, popc: runs_agreeing/density}

  - name: excitation
    title: Where excitation prevails
    text: |
      Left of this curve the neurons fire regularly, near the limit that their refractory time sets, and in step. With less input than is shown here, the delayed noise makes dozens of modes unstable, each with its own curve.
    hopf:
      system: density
      vary: {g: 3:4, eta: 2:4}
      runs:
        set: {N_E: 40000, N_I: 10000}
        time: 200
        discard: 120
        dt: 0.01
        at:
          h: {g: 3.1, eta: 3}
          i: {g: 3.6, eta: 3}
    quick: skip
    paper:
      - {what: "Of 2 exact runs where excitation prevails, those that agree with the density", paper: 2, popc: runs_agreeing/density}
