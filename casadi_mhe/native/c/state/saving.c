/* Saving and restoring a running estimator. */
#include "state.h"

/* FNV-1a over the state's bytes. */
static uint32_t mhe_checksum(const mhe_state *state) {
    const unsigned char *bytes = (const unsigned char *)state;
    uint32_t hash = 2166136261u;
    for (size_t i = 0; i < sizeof *state; ++i) hash = (hash ^ bytes[i]) * 16777619u;
    return hash;
}

void mhe_save(const mhe_estimator *estimator, mhe_snapshot *snapshot) {
    memcpy(&snapshot->state, &estimator->state, sizeof snapshot->state);
    snapshot->fingerprint = MHE_FINGERPRINT;
    snapshot->checksum = mhe_checksum(&snapshot->state);
}

mhe_status mhe_restore(mhe_estimator *estimator, const mhe_snapshot *snapshot) {
    if (snapshot->fingerprint != MHE_FINGERPRINT || snapshot->checksum != mhe_checksum(&snapshot->state))
        return MHE_BAD_SNAPSHOT;
    memset(&estimator->work, 0, sizeof estimator->work);
    memcpy(&estimator->state, &snapshot->state, sizeof estimator->state);
    return MHE_OK;
}
