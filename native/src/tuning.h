/* Every constant of the baseline engine that was chosen and not derived. One set serves all sites.
 * A site's roughness is the size of its multipath against MULTIPATH_M: 0.4 in the open, and 4 under forest.
 *
 * The source is one of:
 *   FITTED    chosen on real recordings with staged movement, leaving one site out (docs/validation/accuracy.md)
 *   MEASURED  read off the residuals of real recordings
 *   STATISTIC a quantile or a probability, given in the meaning
 *   PHYSICS   follows from the signals, the air or the orbits
 *   JUDGED    a round figure that gave no trouble; results depend little on it
 *   or an author's name, for a published value.
 */
#ifndef PITWALL_TUNING_H
#define PITWALL_TUNING_H

#ifndef TUNE
#define TUNE(name, value, unit, source, meaning) static const double name = value;
#endif

#define MM 1e-3
#define MINUTE 60.0
#define HOUR 3600.0
#define MM_PER_DAY (MM / 86400)

/* clang-format off */

/* How the wall may move */
TUNE(WALK_M,             0.3 * MM,         "m",     FITTED,    "its random walk in an hour, under every motion")
TUNE(CREEP_M_S,          12 * MM_PER_DAY,  "m/s",   FITTED,    "speed of a creep as it begins, in plan")
TUNE(SINKING_M_S,        25 * MM_PER_DAY,  "m/s",   FITTED,    "the same in height, where the weather can hide it")
TUNE(CREEP_CHANGE_M_S,   10 * MM_PER_DAY,  "m/s",   FITTED,    "how much a creep's or a slide's speed wanders in a day")
TUNE(CREEP_EVERY_S,      16 * HOUR,        "s",     FITTED,    "mean wait for a creep to begin")
TUNE(CREEP_LASTS_S,      60 * HOUR,        "s",     FITTED,    "its mean life")
TUNE(SLIDE_M_S,          25 * MM_PER_DAY,  "m/s",   FITTED,    "speed of a steady slide, in plan")
TUNE(SLUMP_M_S,          300 * MM_PER_DAY, "m/s",   FITTED,    "the same in height")
TUNE(SLIDE_EVERY_S,      18 * HOUR,        "s",     FITTED,    "mean wait for a slide")
TUNE(SLIDE_LASTS_S,      48 * HOUR,        "s",     JUDGED,    "its mean life")
TUNE(FAILURE_M_S,        145 * MM_PER_DAY, "m/s",   FITTED,    "speed that an accelerating wall gains at once")
TUNE(FAILURE_CHANGE_M_S, 100 * MM_PER_DAY, "m/s",   FITTED,    "how much that speed wanders in a day")
TUNE(FAILURE_EVERY_S,    130 * HOUR,       "s",     FITTED,    "mean wait for an acceleration")
TUNE(FAILURE_LASTS_S,    24 * HOUR,        "s",     JUDGED,    "its mean life, while it is slow")
TUNE(RUN_OUT_M,          30 * MM,          "m",     JUDGED,    "and the travel after which it may have stopped")
TUNE(QUICKENING_S,       4 * HOUR,         "s",     JUDGED,    "time in which its speed may double")
TUNE(QUICKENING_M,       10 * MM,          "m",     FITTED,    "and the travel in which it may")
TUNE(TURNING,            0.07,             "1",     JUDGED,    "share of such a change's variance in other directions")
TUNE(STEP_M,             4 * MM,           "m",     FITTED,    "size of a step too small for one epoch, in plan")
TUNE(DROP_M,             8 * MM,           "m",     FITTED,    "the same in height")
TUNE(LURCH_M_S,          30 * MM / HOUR,   "m/s",   JUDGED,    "speed that may come with it")
TUNE(LURCH_ROUGHNESS,    1.4,              "1",     JUDGED,    "roughness from which that is less believed")
TUNE(STEP_EVERY_S,       200 * HOUR,       "s",     FITTED,    "mean wait for such a step")
TUNE(STEP_LASTS_S,       20 * MINUTE,      "s",     JUDGED,    "time for which a step is followed up by itself")
TUNE(FIRST_S,            6 * HOUR,         "s",     FITTED,    "time for which a new wall may have been moving")
TUNE(FIRST_SPEED_M_S,    15 * MM_PER_DAY,  "m/s",   JUDGED,    "speed of a wall whose position is yet to be found")
TUNE(LONGEST_OUTAGE_S,   720 * HOUR,       "s",     JUDGED,    "after which the wall may be anywhere")
TUNE(SUDDEN_TEST,        60,               "chi2",  JUDGED,    "of a large step within one epoch; tails are heavy")
TUNE(DETECTABLE_TEST,    44,               "chi2",  STATISTIC, "non-centrality that finds a step four times in five")
TUNE(TAIL_FREEDOM,       8,                "1",     JUDGED,    "of Student's t, by which the models are weighed")
TUNE(LEAST_SIGMA_M,      0.2 * MM,         "m",     JUDGED,    "below which no antenna or monument is steady")

/* The errors of the phase before a site is learnt, at the zenith */
TUNE(MULTIPATH_M,        1.5 * MM,         "m",     MEASURED,  "reflections from afar, on each signal")
TUNE(MULTIPATH_S,        240,              "s",     MEASURED,  "their correlation time")
TUNE(NEAR_FIELD_M,       0.9 * MM,         "m",     FITTED,    "reflections from near by, on each signal")
TUNE(NEAR_FIELD_S,       2.2 * HOUR,       "s",     FITTED,    "their correlation time")
TUNE(NEAR_FIELD_POWER,   1.45,             "1",     FITTED,    "of the roughness, by which their share grows")
TUNE(ROUGHEST,           2,                "1",     FITTED,    "roughness beyond which slow errors grow no faster")
TUNE(PATH_M,             0.37 * MM,        "m",     FITTED,    "diffraction, on all bands alike")
TUNE(TURBULENCE_M,       0.3 * MM,         "m",     FITTED,    "the air between two ends 1 km apart")
TUNE(GUST,               8,                "1",     MEASURED,  "factor on that in a squall, which may pass for a step")
TUNE(PATH_S,             30 * MINUTE,      "s",     JUDGED,    "the correlation time of diffraction and turbulence")
TUNE(IONOSPHERE_PER_M,   1.5e-6,           "m/m",   MEASURED,  "each satellite's ionosphere, by the baseline's length")
TUNE(IONOSPHERE_S,       12 * MINUTE,      "s",     FITTED,    "its correlation time")
TUNE(IONOSPHERE_FROM_M,  300,              "m",     PHYSICS,   "on a shorter baseline it stays below the noise")
TUNE(SKY_PER_M,          4.5e-6,           "m/m",   MEASURED,  "the ionosphere that all satellites share")
TUNE(SKY_SLOPE,          0.3,              "1",     FITTED,    "its slopes across the sky, against that")
TUNE(SKY_S,              4 * HOUR,         "s",     FITTED,    "its correlation time")
TUNE(ZENITH_PER_HEIGHT,  30e-6,            "m/m",   PHYSICS,   "weather: a tenth of the air between the two heights")
TUNE(ZENITH_S,           66 * HOUR,        "s",     FITTED,    "its correlation time")
TUNE(ZENITH_PER_LENGTH,  1.2e-6,           "m/m",   MEASURED,  "weather, by the baseline's length")
TUNE(ZENITH_LENGTH_S,    20 * HOUR,        "s",     JUDGED,    "its correlation time")
TUNE(PIT_DEPTH_M,        700,              "m",     Kim,       "least height that `troposphere = estimate` allows for")
TUNE(CENTRE_PLAN_M,      5 * MM,           "m",     JUDGED,    "between the bands' phase centres, for unknown antennas")
TUNE(CENTRE_HEIGHT_M,    15 * MM,          "m",     JUDGED,    "the same in height")
TUNE(PATTERN_M,          1.15 * MM,        "m",     FITTED,    "each term of the antennas' difference by elevation")
TUNE(AZIMUTH_M,          1.6 * MM,         "m",     MEASURED,  "the same by azimuth, at a roughness of 1")
TUNE(FLOAT_BIAS_M,       8 * MM,           "m",     MEASURED,  "lasting error of a float position, at a roughness of 1")
TUNE(DIFFRACTED_DB,      7,                "dB",    FITTED,    "loss of power beyond which a signal is left out")
TUNE(DEFICIT_S,          30,               "s",     JUDGED,    "time in which such a loss is forgiven")
TUNE(LONGEST_REST_S,     5 * MINUTE,       "s",     JUDGED,    "time for which a missing signal keeps its errors")
TUNE(FULL_SKY,           12,               "1",     JUDGED,    "satellites beside which GLONASS, unfixed, adds little")
TUNE(THIRD_BAND_DB,      10,               "dB",    JUDGED,    "handicap of a third band, when room is short")
TUNE(TRACKED_DB,         2,                "dB",    JUDGED,    "head start of a signal that is already in use")
TUNE(OUTLIER_W,          4,                "sigma", STATISTIC, "a good phase fails once in 16,000")
TUNE(CODE_OUTLIER_W,     5,                "sigma", JUDGED,    "the same for a code, whose tails are heavier")

/* Learning the site */
TUNE(FIRST_LEARNING_S,   2 * MINUTE,       "s",     JUDGED,    "time constant of the noise at a new site")
TUNE(LEARNING_S,         35 * MINUTE,      "s",     JUDGED,    "the same at a known one")
TUNE(SLOW_LEARNING,      0.1,              "1",     FITTED,    "pace for the near field and the path, against that")
TUNE(TIME_LEARNING,      0.35,             "1",     FITTED,    "the same for the correlation times")
TUNE(TILT_LEARNING,      0.5,              "1",     JUDGED,    "the same for the growth towards the horizon")
TUNE(WHITENING,          2,                "1",     JUDGED,    "weight of the correlation of successive innovations")
TUNE(LEAST_SLOW,         0.47,             "1",     FITTED,    "least factor on the near field's and path's variance")
TUNE(LEAST_IONOSPHERE,   0.2,              "1",     FITTED,    "the same for the ionosphere")
TUNE(LEAST_CEILING,      1,                "1",     JUDGED,    "most factor on the ionosphere's, under foliage")
TUNE(DISTURBANCE_S,      8 * MINUTE,       "s",     FITTED,    "time for which one satellite stays distrusted")
TUNE(DISTURBED_TEST,     1.6,              "1",     JUDGED,    "weight in that of its innovations")
TUNE(DISTURBED_SIZE,     1.2,              "1",     JUDGED,    "and of its estimated errors")
TUNE(WEATHER_SPAN_S,     1 * HOUR,         "s",     JUDGED,    "span over which a change of weather is measured")
TUNE(WEATHER_LEARNING_S, 24 * HOUR,        "s",     JUDGED,    "time constant of the weather's strength")
TUNE(LARGEST_SURPLUS,    3,                "1",     JUDGED,    "most that one update may claim beyond the model")
TUNE(CLEAN_ROUGHNESS,    2,                "1",     JUDGED,    "factor on the multipath's variance at a clean site")
TUNE(CLEAN_LENGTH_M,     3000,             "m",     JUDGED,    "longest baseline that counts as clean")
TUNE(MEMORY_KEPT,        0.6,              "1",     JUDGED,    "share of remembered multipath kept at each pass")
TUNE(MEMORY_TRUST_S,     6 * HOUR,         "s",     JUDGED,    "over which its predictions are judged")
TUNE(MEMORY_DOUBT,       300,              "chi2",  JUDGED,    "of predictions, before half of a memory is believed")
TUNE(MEMORY_SHIFT_S,     1 * HOUR,         "s",     JUDGED,    "over which a shift of position is kept out of it")

/* Slips and triple differences */
TUNE(LONGEST_GAP_S,      330,              "s",     JUDGED,    "beyond which the air changes too much to show a slip")
TUNE(SLOW_INTERVAL_S,    30,               "s",     MEASURED,  "beyond which the noise of a change grows with time")
TUNE(MODEL_SAMPLES,      2,                "1",     JUDGED,    "weight of the model beside a satellite's own noise")
TUNE(SLIP_SIGMAS,        5,                "sigma", JUDGED,    "change of the geometry-free phase that is a slip")
TUNE(SLIP_FLOOR_M,       12 * MM,          "m",     JUDGED,    "the least that counts as one")
TUNE(SLIP_CEILING_M,     40 * MM,          "m",     PHYSICS,   "the most that does not: a cycle on both bands is 54 mm")
TUNE(CODE_SIGMAS,        6,                "sigma", JUDGED,    "change of phase less code that is a slip")
TUNE(STEP_MISFIT,        80,               "chi2",  JUDGED,    "what calling an epoch a step must gain over outliers")
TUNE(EXCESS_EPOCHS,      100,              "1",     JUDGED,    "over which the misfit scales the sigmas")
TUNE(SLIP_BIAS_M,        15 * MM,          "m",     MEASURED,  "lasting error, for each slip of a signal in an hour")
TUNE(TRIPLE_DISTRUST,    25,               "1",     JUDGED,    "factor on the variance of one epoch's code position")
TUNE(TRIPLE_SETTLED_M,   5 * MM,           "m",     JUDGED,    "sigma at which the filter has settled")
TUNE(TRIPLE_SETTLING_S,  2 * HOUR,         "s",     JUDGED,    "or the time after which it gets no better")
TUNE(TRIPLE_OK_M,        100 * MM,         "m",     JUDGED,    "largest formal sigma that is `ok`")

/* Integers */
TUNE(SKY_SUCCESS_RATE,   0.999,            "1",     STATISTIC, "formal, for a first fix")
TUNE(ONE_SUCCESS_RATE,   0.99,             "1",     STATISTIC, "formal, for one more satellite")
TUNE(KNOWN_SUCCESS_RATE, 0.9,              "1",     STATISTIC, "formal, where the ambiguity function has its peak")
TUNE(RATIO,              3,                "1",     Andersson, "of the second best integers' distance to the best's")
TUNE(DECISIVE_GAP,       40,               "chi2",  JUDGED,    "their difference, if it is to do instead")
TUNE(LEAST_GAP,          9,                "chi2",  JUDGED,    "their least difference")
TUNE(QUARTER_GAP,        6,                "chi2",  JUDGED,    "the same against a quarter of a cycle on L2")
TUNE(MISFIT_W,           3,                "sigma", STATISTIC, "most that one ambiguity may miss its integer by")
TUNE(MISFIT_SIGMAS,      5,                "sigma", JUDGED,    "the same for the chi-square of them all")
TUNE(LEAST_KEPT,         0.6,              "1",     JUDGED,    "share of candidates; few enough can always be fitted")
TUNE(FIXABLE_CYCLES,     0.22,             "cycle", JUDGED,    "most multipath, as a sigma, of a signal to be fixed")
TUNE(LOOSE_CYCLES,       0.25,             "cycle", PHYSICS,   "multipath cannot exceed this, so the fix is wrong")
TUNE(LOOSE_W,            5,                "sigma", JUDGED,    "the same, against the multipath expected")

/* Gaining, proving and doubting a fix */
TUNE(UPDATE_S,           59.8,             "s",     PHYSICS,   "faster updates add little: multipath lasts minutes")
TUNE(HURRIED_UPDATE_S,   9.9,              "s",     JUDGED,    "the same with no fix, or while the wall moves fast")
TUNE(SLOWEST_UPDATE_S,   119,              "s",     JUDGED,    "the same at a rough site, and for the float filter")
TUNE(UNSEEN_TRAVEL_M,    2 * MM,           "m",     JUDGED,    "travel that brings an update on, at a roughness of 1")
TUNE(LONGEST_CREDIT_S,   121,              "s",     JUDGED,    "most that one interval counts for: a gap proves nothing")
TUNE(FREE_M,             30,               "m",     JUDGED,    "sigma of a position that is taken as unknown")
TUNE(KNOWN_M,            10 * MM,          "m",     JUDGED,    "sigma of one from the ambiguity function")
TUNE(CODE_DISTRUST,      9,                "1",     JUDGED,    "factor on the variance of a position from the code")
TUNE(CODE_WEARING_S,     5 * MINUTE,       "s",     JUDGED,    "time in which it grows by as much: code errors last")
TUNE(SAME_FIX_M,         30 * MM,          "m",     PHYSICS,   "two sets of integers lie further apart than this")
TUNE(SAME_PLACE_M,       60 * MM,          "m",     PHYSICS,   "half the width of a peak of the ambiguity function")
TUNE(VALIDATION_S,       59,               "s",     JUDGED,    "time for which a first fix must keep being found")
TUNE(MANY,               10,               "1",     JUDGED,    "ambiguities that halve that time at a clean site")
TUNE(SETTLING_S,         10 * MINUTE,      "s",     JUDGED,    "time to learn a clean site's noise before the zero")
TUNE(ROUGH_SETTLING_S,   90 * MINUTE,      "s",     JUDGED,    "the most that this grows to with the multipath")
TUNE(SETTLED_M,          15 * MM,          "m",     JUDGED,    "sigma at which a regained fix need not settle again")
TUNE(SKY_CHANGE_S,       20 * MINUTE,      "s",     PHYSICS,   "satellites move 10 degrees, and a wrong fix a cycle")
TUNE(SURE_HEIGHT,        0.85,             "1",     MEASURED,  "ambiguity function of a fix that is used before proof")
TUNE(SURE_GAP,           100,              "chi2",  MEASURED,  "its lead over the next best, if it is to be used at once")
TUNE(PROVISIONAL_S,      3 * HOUR,         "s",     JUDGED,    "age up to which a vague zero may be taken again")
TUNE(TIE_GAIN,           1.4,              "1",     JUDGED,    "our sigma, against an earlier run's, from which we take that")
TUNE(OBJECTION_S,        5 * MINUTE,       "s",     JUDGED,    "time for which another fix must oppose a proven one")
TUNE(DISAGREEMENT,       60,               "chi2",  JUDGED,    "at which two positions contradict each other")
TUNE(REGAINING_S,        2 * MINUTE,       "s",     JUDGED,    "time to find a fix again from a known position")
TUNE(ROUGH_REGAINING_S,  45 * MINUTE,      "s",     JUDGED,    "the same where the fix comes and goes")
TUNE(LEAST_SHARE,        0.5,              "1",     JUDGED,    "of signals fixed; a wrong fix sheds them")
TUNE(SHARE_S,            5 * MINUTE,       "s",     JUDGED,    "time constant of that share")
TUNE(FLOAT_LIFE_S,       3 * HOUR,         "s",     JUDGED,    "after which the float filter starts a separate check")
TUNE(FLOAT_OK_M,         30 * MM,          "m",     JUDGED,    "largest sigma of a float solution that is `ok`")
TUNE(FLOAT_ZERO_S,       2 * HOUR,         "s",     JUDGED,    "wait for a fix before a float solution gives the zero")
TUNE(CHECKED_M,          20 * MM,          "m",     PHYSICS,   "sigma at which triple differences would see a lost cycle")
TUNE(SAMPLE_S,           59,               "s",     JUDGED,    "between samples of the ambiguity function")
TUNE(PLENTY,             24,               "1",     JUDGED,    "of more signals, only the better half is sampled")
TUNE(SEARCH_S,           10 * MINUTE,      "s",     JUDGED,    "between its searches, which are costly")
TUNE(FEWEST_SAMPLES,     100,              "1",     JUDGED,    "that it needs")
TUNE(HIGH_PEAK,          0.5,              "1",     MEASURED,  "least height of its true peak, under forest")
TUNE(LEAST_LEAD,         0.15,             "1",     MEASURED,  "least lead of that peak over the next")
TUNE(CLEARANCE,          1.6,              "1",     MEASURED,  "of the next one's shortfall from 1 over the best's")

/* The `movement` alarm */
TUNE(ALARM_SIGMAS,       4.2,              "sigma", MEASURED,  "above what still recordings reach, for all their tails")
TUNE(ALARM_PROOF_S,      4500,             "s",     JUDGED,    "chi-square beyond that, times seconds, which raises it")
TUNE(SETTLING_SIGMAS,    4.5,              "sigma", JUDGED,    "the same for a solution that is not `ok`")
TUNE(SETTLING_SLIDE_M,   250 * MM,         "m",     PHYSICS,   "which must also show more than a wavelength")
TUNE(HIDDEN_SIGMAS,      10.5,             "sigma", MEASURED,  "true movement by which the alarm has come")
TUNE(HIDDEN_CREEP,       16,               "sigma", MEASURED,  "the same for a creep, which is followed with more lag")

/* clang-format on */

#endif
