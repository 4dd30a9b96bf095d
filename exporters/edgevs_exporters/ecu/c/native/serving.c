/* Whole ticks for the native engine. The rules are the control unit's, and this file applies them to the sensors that
 * are served just now, each at its own rate. Python names inputs, graphs and sensors by their places in the manifest. */
#include <math.h>

#include "serving.h"

/* Choosing what is served, in memory that starts as zeros */

EXPORTED size_t edgevs_serving_bytes(void)
{
    return sizeof(serving);
}

EXPORTED served_input *edgevs_add_input(serving *s, int32_t place)
{
    const int32_t row = row_of_input[place], rate = edgevs_input_limits[row].rate;
    served_input *const input = &s->inputs[s->input_count];
    *input = (served_input){&s->vs.signals[row], rate == EDGEVS_NONE ? NULL : &s->vs.rates[rate], row};
    s->column_of[row] = s->input_count++;
    return input;
}

EXPORTED served_graph *edgevs_add_graph(serving *s, int32_t place)
{
    served_graph *const graph = &s->graphs[s->graph_count++];
    graph->row = row_of_graph[place];
    graph->progress = &s->vs.kept.passes[graph->row];
    graph->state = &s->vs.kept.states[edgevs_passes[graph->row].state.first];
    graph->check_levels = &s->vs.check_levels[edgevs_passes[graph->row].checks.first];
    return graph;
}

EXPORTED served_sensor *edgevs_add_sensor(serving *s, int32_t place)
{
    const edgevs_output *const output = &edgevs_outputs[row_of_sensor[place]];
    served_sensor *const sensor = &s->sensors[row_of_sensor[place]];
    sensor->column = s->sensor_count++;
    if (output->recovery != EDGEVS_NONE)
        sensor->margin = &s->vs.kept.margins[output->recovery];
    if (output->correction != EDGEVS_NONE) {
        sensor->anchor = &s->vs.kept.anchors[output->correction];
        sensor->corrected = &s->vs.kept.corrected[output->correction];
        sensor->told = &s->vs.told[output->correction];
    }
    return sensor;
}

/* What the control unit's files call */

void edgevs_graph(int graph, const float *window, const float *state, float phase, float *estimate, float *spread,
                  float *novelty, float *next_state, float *scratch)
{
    serving *const s = OWNER_OF(window, vs.work.window);
    (void)graph, (void)scratch;
    s->engine->graph(s->engine->weights, window, state, phase, estimate, spread, novelty, next_state,
                     s->engine->scratch);
    s->has_run = true;
}

float edgevs_without_calibration(const edgevs *vs, int32_t sensor, float value)
{
    (void)vs, (void)sensor;
    return value;
}

/* One tick */

static void take_inputs(serving *s, const double *values, const uint16_t *ages)
{
    edgevs *const vs = &s->vs;
    served_history *const history = &s->block.history;
    if (vs->clock.has_jumped) {
        edgevs_restart_inputs(vs);
        if (history->has_next_tick)
            edgevs_bridge_gap(vs, edgevs_ticks_since(vs, history->next_tick));
    }
    history->next_tick = vs->clock.open_tick + 1;
    history->has_next_tick = true;
    edgevs_turn_rings(vs);
    for (int32_t column = 0; column < s->input_count; column++) {
        s->inputs[column].signal->value = values[column];
        s->inputs[column].signal->age = ages[column];
        edgevs_take_input(vs, s->inputs[column].row);
    }
}

static bool is_due(const serving *s, const served_sensor *sensor)
{
    return sensor->every == 1 || (sensor->every > 1 && s->vs.clock.open_tick % sensor->every == 0);
}

static edgevs_status run_graph(serving *s, const served_graph *graph, bool with_readings)
{
    edgevs *const vs = &s->vs;
    const edgevs_pass *const pass = &edgevs_passes[graph->row];
    const int64_t past_step = pass->stride == 1 ? 0 : vs->clock.open_tick % pass->stride;
    vs->into_stride[graph->row] = (int16_t)(past_step > 0 ? past_step : past_step + pass->stride);
    bool must_run = pass->state.end > pass->state.first && past_step == 0;
    for (int32_t row = pass->outputs.first; row < pass->outputs.end; row++)
        must_run = must_run || (with_readings && is_due(s, &s->sensors[row]));
    s->engine = graph->engine;
    s->has_run = false;
    return edgevs_run_graph(vs, graph->row, must_run);
}

/* Gives whether Python has something to count or to log. */
static bool note_failure(served_graph *graph, bool has_failed)
{
    const bool is_news = has_failed || graph->is_failing;
    graph->failures += has_failed;
    graph->is_failing = has_failed;
    return is_news;
}

/* Of the graph that was judged last. Gives whether an input is new or out of range, which a worse status may hide. */
static bool write_faults(const edgevs *vs, const edgevs_pass *pass, uint8_t *faults)
{
    bool is_in_doubt = vs->work.is_misled;
    for (int32_t place = 0; place < pass->judged_end - pass->inputs.first; place++) {
        const edgevs_symptoms *const symptoms = &vs->signals[edgevs_pass_inputs[pass->inputs.first + place]].symptoms;
        is_in_doubt |= symptoms->is_out_of_range | (symptoms->is_new & !symptoms->is_missing);
        faults[place] = edgevs_consequence_at(&vs->work, place)->is_at_fault ? vs->work.conditions[place] : 0;
    }
    return is_in_doubt;
}

static bool serve_tick(serving *s, bool with_readings, double *numbers, uint8_t *codes, uint8_t **end_of_codes)
{
    edgevs *const vs = &s->vs;
    const int32_t sensors = s->sensor_count;
    uint8_t *faults = codes + 2 * sensors;
    bool has_news = false;
    for (served_graph *graph = s->graphs; graph < s->graphs + s->graph_count; graph++) {
        const edgevs_pass *const pass = &edgevs_passes[graph->row];
        const edgevs_status status = run_graph(s, graph, with_readings);
        const bool is_available = status != EDGEVS_UNAVAILABLE, are_inputs_in_doubt = write_faults(vs, pass, faults);
        faults += pass->judged_end - pass->inputs.first;
        if (s->has_run)
            has_news |= note_failure(graph, !is_available);
        for (int32_t row = pass->outputs.first; row < pass->outputs.end; row++) {
            const served_sensor *const sensor = &s->sensors[row];
            const edgevs_output *const output = &edgevs_outputs[row];
            if (!sensor->every)
                continue;
            const double half_width = is_available ? edgevs_carry_on(vs, graph->row, output) : NAN;
            const double value = is_available ? vs->work.estimate[output->place] : NAN;
            const bool is_read = with_readings && is_due(s, sensor);
            numbers[sensor->column] = value;
            numbers[sensors + sensor->column] = value - half_width;
            numbers[2 * sensors + sensor->column] = value + half_width;
            numbers[3 * sensors + sensor->column] = half_width;
            codes[sensor->column] = is_read ? edgevs_reading_status(vs, output, status) : NOT_DUE;
            codes[sensors + sensor->column] =
                !is_available || are_inputs_in_doubt || edgevs_model_status(vs, output) != EDGEVS_OK;
        }
    }
    *end_of_codes = faults;
    return has_news;
}

/* `values` and `ages` are (tick, column), and may have more columns than inputs. The first `skipped` ticks give no
 * readings. Gives whether a graph has failed, or works again. */
EXPORTED int edgevs_serve(serving *s, const double *values, const uint16_t *ages, int ticks, int columns,
                          int starts_segment, int skipped)
{
    uint8_t *codes = s->block.codes;
    bool has_news = false;
    for (intptr_t tick = 0; tick < ticks; tick++) {
        s->vs.clock.open_tick = s->block.first_tick + tick;
        s->vs.clock.has_jumped = starts_segment && tick == 0;
        take_inputs(s, values + tick * columns, ages + tick * columns);
        FLUSH_SUBNORMALS;
        has_news |= serve_tick(s, tick >= skipped, s->block.numbers + tick * 4 * s->sensor_count, codes, &codes);
        KEEP_SUBNORMALS;
    }
    return has_news;
}
