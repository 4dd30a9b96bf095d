/* What the native engine calls. edgevs_runtime/engines/native.py has the same structures. */

struct job {
    const struct engine *engine;
    const intptr_t *columns; /* of its inputs, among the signals */
    float *state;            /* the kept one */
    intptr_t place;          /* among the engines */
    intptr_t first_output;
    intptr_t peers; /* how many jobs from this one on share its state, itself included */
};

struct batch {
    const struct job *jobs;
    intptr_t count, outputs, ticks, signals;
};

enum action { SKIP, RUN, RUN_AND_KEEP };

static void run_on(const struct engine *engine, const float *state, float phase)
{
    engine->graph(engine->weights, engine->window, state, phase, engine->estimate, engine->spread, engine->novelty,
                  engine->next_state, engine->scratch);
}

void edgevs_run(const struct engine *engine)
{
    FLUSH_SUBNORMALS;
    run_on(engine, engine->state, *engine->phase);
    KEEP_SUBNORMALS;
}

/* Gives whether all of them were finite. */
static int copy_finite(float *restrict target, const float *restrict source, intptr_t count)
{
    int finite = 1;
    for (intptr_t k = 0; k < count; ++k) {
        target[k] = source[k];
        finite &= fabsf(source[k]) <= FLT_MAX;
    }
    return finite;
}

static int run_job(const struct job *job, const float *windows, int action, float phase, float *results,
                   intptr_t outputs)
{
    const struct engine *const engine = job->engine;
    const intptr_t features = engine->features;
    for (intptr_t input = 0; input < engine->inputs; ++input)
        memcpy(engine->window + input * features, windows + job->columns[input] * features, sizeof(float) * features);
    run_on(engine, job->state, phase);
    results += job->first_output;
    int finite = copy_finite(results, engine->estimate, engine->sensors);
    if (engine->has_doubt) {
        finite &= copy_finite(results + outputs, engine->spread, engine->sensors);
        finite &= copy_finite(results + 2 * outputs, engine->novelty, engine->sensors);
    }
    if (action == RUN_AND_KEEP)
        finite &= copy_finite(job->state, engine->next_state, engine->state_size);
    return finite;
}

/* Jobs that share a state take their turns tick by tick. Otherwise one does all its ticks, while its weights are in the
   processor's cache. */
int edgevs_run_batch(const struct batch *batch, const float *windows, const uint8_t *actions, const float *phases,
                     float *results)
{
    int finite = 1;
    FLUSH_SUBNORMALS;
    for (const struct job *first = batch->jobs; first < batch->jobs + batch->count; first += first->peers) {
        for (intptr_t tick = 0; tick < batch->ticks; ++tick) {
            for (const struct job *job = first; job < first + first->peers; ++job) {
                const intptr_t cell = tick * batch->count + job->place;
                if (actions[cell] != SKIP)
                    finite &= run_job(job, windows + tick * batch->signals * job->engine->features, actions[cell],
                                      phases[cell], results + tick * 3 * batch->outputs, batch->outputs);
            }
        }
    }
    KEEP_SUBNORMALS;
    return finite;
}
