/* Notices a second sender on a message's id, by what is counted in each window of time. */
#include "edgevs_bus.h"

static uint16_t one_more(uint16_t count)
{
    return (count < 0xFFFFu) ? (uint16_t)(count + 1u) : count;
}

static uint32_t distance(uint32_t one, uint32_t other)
{
    return (one > other) ? (one - other) : (other - one);
}

/* The counter follows that of the frame before last, by two unequal steps. Equal steps are one sender, logged more fully
 * than in training. A step of none is a frame logged twice. */
static bool is_detour(const edgevs_one_sender *rule, edgevs_traffic *traffic, const uint8_t *data)
{
    const uint32_t mask = ((uint32_t)1u << rule->counter.length) - 1u;
    const uint32_t count = (uint32_t)edgevs_read_bits(rule->counter, data);
    const uint32_t step = (count - traffic->count) & mask;
    const uint32_t earlier = traffic->step;
    traffic->count = (uint16_t)count;
    traffic->step = (uint16_t)step;
    return (step != earlier) && (step != 0u) && (earlier != 0u) && (((step + earlier) & mask) == rule->step);
}

/* A watched field jumps back to about where its last jump began. */
static bool is_reversal(const edgevs_one_sender *rule, edgevs_trail *trails, const uint8_t *data)
{
    bool is_back = false;
    for (uint32_t row = rule->watched.first; row < rule->watched.end; row++) {
        const edgevs_watched *watched = &edgevs_watched_fields[row];
        edgevs_trail *trail = &trails[row];
        const uint32_t raw = (uint32_t)edgevs_read_bits(watched->bits, data) ^ watched->sign_bit;
        const uint32_t size = distance(raw, trail->raw);
        if (size > watched->jump) {
            is_back = (distance(raw, trail->origin) <= (size / EDGEVS_NEAR)) || is_back;
            trail->origin = trail->raw;
        }
        trail->raw = raw;
    }
    return is_back;
}

/* One sender's noise reverses more often the faster it comes, so beyond a doubled rate the allowance grows. */
static bool is_zigzag(const edgevs_one_sender *rule, const edgevs_traffic *traffic)
{
    const uint32_t doubled = ((uint32_t)rule->most_frames * 3u) / 2u; /* the most is a quarter above the usual */
    const uint32_t most_counted = EDGEVS_MOST_GROWTH * doubled;
    const uint32_t at_least_doubled = (traffic->frames > doubled) ? traffic->frames : doubled;
    const uint32_t counted = (at_least_doubled < most_counted) ? at_least_doubled : most_counted;
    const bool reverses_often = ((uint64_t)traffic->reversals * doubled) > ((uint64_t)rule->most_reversals * counted);
    return (traffic->frames > rule->most_frames) && reverses_often;
}

bool edgevs_is_contested(edgevs *vs, uint16_t row, const uint8_t *data, size_t length)
{
    const edgevs_one_sender *rule = &edgevs_one_senders[row];
    edgevs_traffic *traffic = &vs->bus.traffic[row];
    const uint32_t window = (uint32_t)((uint64_t)vs->clock.told_us >> rule->window_bits);
    if (length < rule->bytes_needed) {
        return false;
    }
    if (window != traffic->window) {
        traffic->window = window;
        traffic->frames = 0u;
        traffic->reversals = 0u;
        traffic->detours = 0u;
        if (traffic->contested_windows > 0u) {
            traffic->contested_windows--;
        }
    }
    traffic->frames = one_more(traffic->frames);
    if (is_reversal(rule, vs->bus.trails, data)) {
        traffic->reversals = one_more(traffic->reversals);
    }
    if (EDGEVS_HAS_GUARDS && (rule->step != 0u)) {
        if (is_detour(rule, traffic, data)) {
            traffic->detours = one_more(traffic->detours);
        }
    }
    if (is_zigzag(rule, traffic) || (traffic->detours > rule->most_detours)) {
        traffic->contested_windows = EDGEVS_HELD_WINDOWS + 1u;
    }
    return traffic->contested_windows > 0u;
}
