/* Decides whether a restart may give up what is known of the parameters. nlp/recover/trust.py has the rule. */
#include "recover.h"

void mhe_earn_trust(mhe_recovery *recovery, mhe_real misfit) {
    if (misfit <= 1) recovery->trust = mhe_smaller(recovery->trust + 1, MHE_MOST_TRUST * MHE_HORIZON);
}

int mhe_can_pay_for_restart(const mhe_recovery *recovery) { return recovery->trust >= MHE_RESTART_PRICE; }

int mhe_trust_is_high(const mhe_recovery *recovery) { return 2 * recovery->trust >= MHE_MOST_TRUST * MHE_HORIZON; }

int mhe_pay_for_restart(mhe_recovery *recovery) {
    const int is_enough = mhe_can_pay_for_restart(recovery);
    recovery->trust = mhe_larger(recovery->trust - MHE_RESTART_PRICE, 0);
    return is_enough;
}
