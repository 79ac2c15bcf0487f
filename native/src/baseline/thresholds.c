#include "pitwall/thresholds.h"

#include "tuning.h"

pw_thresholds pw_alarm_thresholds(void) {
    return (pw_thresholds){ALARM_SIGMAS, ALARM_PROOF_S, SETTLING_SIGMAS, SETTLING_SLIDE_M, HIDDEN_SIGMAS, HIDDEN_CREEP};
}
