title: "The true mean field: the Hopf diagrams of Burić and Franović where the closure fails"
text: |
  Burić et al. (Physica A 389, 3956) and Franović et al. (Phys. Rev. E 87, 012922) draw their Hopf diagrams from a Gaussian closure, which assumes that all units stay close to their mean. At the noises of this study the units fire out of step, so that assumption is false.
  The density system makes no such assumption. It is the Fokker–Planck equation, which the population obeys as the number of units N grows without bound. Its stationary state is not one in which the units are still: each keeps firing, but their distribution, and so their mean, does not change.
  Each diagram shows the density's Hopf points or curves and shades where its stationary state is stable. The closure, which popc calls the reduced system, is drawn in thin lines. Yellow marks are runs of the exact system, unit by unit: a square where the mean rests, and a star where it moves.
  The papers have no figures for the density. The reference values below come from a separate finite-volume computation on up to 400 × 400 cells, from separate exact runs, and from the closure's characteristic equation.
source: reference
model: one_population
seed: 1

analyses:
  - name: delays
    title: One population along the delay, at c = 0.1 and D = 0.003
    text: |
      The stationary state is stable only for delays between about 0.29 and 0.46. The closure has it stable from 0.076 to 0.435, and briefly near 0.9, so it promises rest at the run a, where the units oscillate together.
      popc's grid is chosen for an error of 1 %. Each tolerance on the density is that 1 % plus the uncertainty of the reference.
    hopf:
      system: [density, reduced]
      vary: {tau: 0:1.5}
      runs:
        set: {N: 20000}
        time: 200
        discard: 80
        at: &delays {a: {tau: 0.15}, b: {tau: 0.37}, c: {tau: 0.52}}
    quick:
      runs: {set: {N: 5000}, time: 120, discard: 60, at: *delays}
    paper:
      - {what: The delay at which the state turns stable, paper: 0.289, within: 0.005, popc: systems/density/points/0/params/tau}
      - {what: The angular frequency there, paper: 2.707, within: 0.03, popc: systems/density/points/0/omega}
      - {what: The delay at which it turns unstable again, paper: 0.456, within: 0.009, popc: systems/density/points/1/params/tau}
      - {what: The third Hopf point, paper: 0.586, within: 0.007, popc: systems/density/points/2/params/tau}
      - {what: The fourth Hopf point, paper: 1.270, within: 0.023, popc: systems/density/points/3/params/tau}
      - {what: The variance of x over the units, paper: 0.919, within: 0.011, popc: systems/density/points/0/state/var(A.x)}
      - {what: The delay at which the closure turns stable, paper: 0.076251, popc: systems/reduced/points/0/params/tau}
      - {what: "Of 3 exact runs along the delay, those that agree with the density", paper: 3, popc: runs_agreeing/density}

  - name: sizes
    title: How to tell a fluctuation from an oscillation
    text: |
      The mean of finitely many units never stands still. Where the stationary state is stable, as at τ = 0.37, its swing is a fluctuation of order 1/√N, which shrinks about threefold with ten times the units. Where the state is unstable, as at τ = 0.52, the swing is an oscillation, and its size does not depend on N.
      A fluctuation's size is itself random, here and in the reference: it scatters by some 10 % between runs of 200 time units. So it is given a tolerance of 30 %, and the oscillation one of 10 %. The last run measures the fluctuation of 2000 units for ten times as long.
    simulate: {time: 200, discard: 80, measures: [std], quantities: mean(A.x)}
    quick: skip
    plot: {quantities: mean(A.x)}
    cases:
      - {label: "τ = 0.37, N = 2000", set: {tau: 0.37, N: 2000}}
      - {label: "τ = 0.37, N = 20 000", set: {tau: 0.37, N: 20000}}
      - {label: "τ = 0.52, N = 2000", set: {tau: 0.52, N: 2000}}
      - {label: "τ = 0.52, N = 20 000", set: {tau: 0.52, N: 20000}}
      - {label: "τ = 0.37, N = 2000, for longer", set: {tau: 0.37, N: 2000}, time: 2000}
    paper:
      - {what: "The mean's standard deviation at τ = 0.37, N = 20 000", case: "τ = 0.37, N = 20 000", paper: 0.024, within: 0.007, popc: &std measures/mean(A.x)/std}
      - {what: "At τ = 0.52, N = 2000", case: "τ = 0.52, N = 2000", paper: 0.23, within: 0.023, popc: *std}
      - {what: "At τ = 0.52, N = 20 000", case: "τ = 0.52, N = 20 000", paper: 0.23, within: 0.023, popc: *std}
      - {what: "At τ = 0.37, N = 2000, in the long run", case: "τ = 0.37, N = 2000, for longer", paper: 0.057, within: 0.017, popc: *std}

  - name: buric
    title: Burić's diagram in the coupling and the delay, at D = 0.003
    text: |
      Weakly coupled units cannot fall into step, so the true stationary state is stable below c ≈ 0.06 for every delay shown, and up to c ≈ 0.11 near τ = 0.35. The closure has it nearly the other way round: its stable region lies to the right of its curves. So it predicts an oscillation at the runs a, b and c, where the mean rests. At stronger coupling it promises rest at e, f and g, where the mean oscillates.
    hopf:
      system: [density, reduced]
      vary: {c: 0:0.2, tau: 0:1.5}
      runs:
        set: {N: 20000}
        time: 200
        discard: 80
        at:
          a: {c: 0.015, tau: 0.2}
          b: {c: 0.02, tau: 0.9}
          c: {c: 0.06, tau: 0.4}
          d: {c: 0.1, tau: 0.37}
          e: {c: 0.1, tau: 0.15}
          f: {c: 0.16, tau: 0.2}
          g: {c: 0.16, tau: 0.4}
          h: {c: 0.08, tau: 0.95}
    quick: skip
    paper:
      - {what: "Of 8 exact runs in Burić's diagram, those that agree with the density", paper: 8, popc: runs_agreeing/density}

  - name: franovic
    title: Franović's diagram in the strength and the delay of the cross-coupling, at D = 0.005
    text: |
      The noise is 50 times that of the paper's diagram. The true stationary state is stable up to a strength of 0.02 to 0.035, and the delay matters little. There it gives way to an oscillation of the two populations in phase. The closure instead draws a row of lobes, inside which it is unstable. The units do not follow them: their mean rests at the runs a, b and c inside the lobes, and oscillates at d and e between them.
      To save time, the grid is chosen for an error of 5 %.
    hopf:
      model: two_populations
      set: {D: 0.005}
      system: [density, reduced]
      vary: {g_c: 0:0.08, tau_c: 0:0.7}
      rtol: 0.05
      runs:
        set: {N: 10000}
        time: 200
        discard: 80
        at:
          a: {g_c: 0.015, tau_c: 0.14}
          b: {g_c: 0.015, tau_c: 0.33}
          c: {g_c: 0.015, tau_c: 0.52}
          d: {g_c: 0.04, tau_c: 0.035}
          e: {g_c: 0.042, tau_c: 0.23}
          f: {g_c: 0.055, tau_c: 0.52}
    quick: skip
    paper:
      - {what: "Of 6 exact runs in Franović's diagram, those that agree with the density", paper: 6, popc: runs_agreeing/density}
