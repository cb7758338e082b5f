"""The hierarchical follow-up, which gives each candidate a verdict: signal, artefact or noise.

The candidate is fitted with longer and longer coherence times, up to the span of the data. A signal's z grows by about
√2 with each doubling, and that of noise hardly grows. The modules share these terms:

- A *source* is the vector of a template's parameters, in the order of `Timing.names`. It begins with f0, α and δ.
- A *block* is a piece of data half as long as the search's coherence time. A *sample* is the complex amplitude of one
  block in one detector, read along a template's track and demodulated with the template's phase.
- The *ladder* is the list of coherence times, and a *stage* is one of them (a *rung* in the manual). An `index` is the
  place of a stage in the ladder. The last stage is fully coherent.
- A *window* is a run of blocks as long as a stage's coherence time. The stage's statistic is |Fa|² + |Fb|², summed over
  the windows at every position, without the product of any sample with itself. *z* is that statistic in standard
  deviations of Gaussian noise.
- The *mismatch* between two templates is the fraction of z that is lost by using one for the other.
- A *climb* maximises z over the parameters near a source, on one stage.
- A result *stands out* if its false-alarm probability is below the user's setting. It is *confirmed* if it also passes
  the vetoes.
- Parameters are *freed* if the follow-up fits them though the search held them fixed: f1, f2 or the eccentricity.
- `half_snr2` is ρ²/2, where ρ is a signal's signal-to-noise ratio.

From the top down, `follower` takes a band's candidates in turn, `candidate` chooses where each one starts, `hierarchy`
takes one start up the ladder, and `ladder` judges the result of one stage. `coherent_data` calls the JAX kernels.

No benchmark derives the tuning constants of these modules. benchmarks/follow_verdicts.py checks the verdicts that they
give together, and benchmarks/follow_speed.py checks the cost.
"""
