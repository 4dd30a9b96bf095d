/* A stand-in for libcuda.so.1, under NVIDIA's real Python bindings. The GPU is this process's memory, and a stream
 * does its work only when it is waited for. It refuses copies outside what was allocated, and counts what it does. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, CAPTURE_UNSUPPORTED = 900 };
enum { TO_DEVICE, TO_HOST, ON_DEVICE, ENGINE_RUN, WAIT, GRAPH_LAUNCH, ENQUEUE, BYTES_TO_DEVICE, BYTES_TO_HOST, HELD };
enum { COMPUTE_MAJOR = 75, COMPUTE_MINOR = 76, MOST = 512 };
long stub_counts[HELD + 1];

typedef struct { int kind; void *target; const void *source; size_t size; void (*work)(void); } step;
typedef struct steps { step all[MOST]; int count; struct steps *capture; } steps; /* a stream, or a graph */
static struct { char *start; size_t size; int is_device; } blocks[MOST];
static __thread void *context;

int stub_is_within(const void *address, size_t size, int is_device)
{
    for (int n = 0; n < MOST; n++) {
        const char *start = blocks[n].start, *at = address;
        if (start && blocks[n].is_device == is_device && at >= start && at + size <= start + blocks[n].size)
            return 1;
    }
    return 0;
}

static int allocate(void **address, size_t size, int is_device)
{
    int n = 0;
    while (blocks[n].start)
        n++;
    *address = blocks[n].start = memset(aligned_alloc(256, (size + 255) / 256 * 256), 0xFF, size);
    blocks[n].size = size, blocks[n].is_device = is_device;
    stub_counts[HELD]++;
    return SUCCESS;
}

static int release(void *address)
{
    for (int n = 0; n < MOST; n++) {
        if (blocks[n].start == address) {
            free(address);
            blocks[n].start = NULL;
            stub_counts[HELD]--;
            return SUCCESS;
        }
    }
    return INVALID_VALUE;
}

static int create(steps **made) { *made = calloc(1, sizeof **made); stub_counts[HELD]++; return SUCCESS; }
static int destroy(steps *made) { free(made); stub_counts[HELD]--; return SUCCESS; }

static int enqueue(steps *stream, step one)
{
    steps *queue = stream->capture ? stream->capture : stream;
    queue->all[queue->count++] = one;
    stub_counts[ENQUEUE]++;
    return SUCCESS;
}

static int copy(int kind, void *target, const void *source, size_t size, steps *stream)
{
    if (!stub_is_within(target, size, kind != TO_HOST) || !stub_is_within(source, size, kind != TO_DEVICE))
        return INVALID_VALUE;
    return enqueue(stream, (step){kind, target, source, size, NULL});
}

int stub_run_engine(steps *stream, void (*work)(void)) { return enqueue(stream, (step){ENGINE_RUN, 0, 0, 0, work}); }

int cuStreamSynchronize(steps *stream)
{
    if (stream->capture)
        return CAPTURE_UNSUPPORTED;
    for (const step *one = stream->all; one < stream->all + stream->count; one++) {
        if (one->work)
            one->work();
        else
            memmove(one->target, one->source, one->size);
        stub_counts[one->kind]++;
        if (one->kind == TO_DEVICE || one->kind == TO_HOST)
            stub_counts[BYTES_TO_DEVICE + one->kind] += (long)one->size;
    }
    stream->count = 0;
    stub_counts[WAIT]++;
    return SUCCESS;
}

int cuGraphLaunch(const steps *graph, steps *stream)
{
    memcpy(stream->all + stream->count, graph->all, (size_t)graph->count * sizeof(step));
    stream->count += graph->count;
    stub_counts[GRAPH_LAUNCH]++;
    return SUCCESS;
}

int cuStreamBeginCapture_v2(steps *stream, int mode) { return create(&stream->capture); }
int cuStreamEndCapture(steps *stream, steps **graph) { *graph = stream->capture; stream->capture = NULL; return SUCCESS; }
int cuGraphInstantiateWithFlags(steps **made, const steps *graph, uint64_t flags) { create(made); **made = *graph; return SUCCESS; }
int cuGraphDestroy(steps *graph) { return destroy(graph); }
int cuGraphExecDestroy(steps *graph) { return destroy(graph); }
int cuStreamCreate(steps **stream, unsigned flags) { return create(stream); }
int cuStreamDestroy_v2(steps *stream) { return destroy(stream); }
int cuMemcpyHtoDAsync_v2(void *to, void *from, size_t size, steps *stream) { return copy(TO_DEVICE, to, from, size, stream); }
int cuMemcpyDtoHAsync_v2(void *to, void *from, size_t size, steps *stream) { return copy(TO_HOST, to, from, size, stream); }
int cuMemcpyDtoDAsync_v2(void *to, void *from, size_t size, steps *stream) { return copy(ON_DEVICE, to, from, size, stream); }
int cuMemAlloc_v2(void **address, size_t size) { return allocate(address, size, 1); }
int cuMemHostAlloc(void **address, size_t size, unsigned flags) { return allocate(address, size, 0); }
int cuMemFree_v2(void *address) { return release(address); }
int cuMemFreeHost(void *address) { return release(address); }

int cuInit(unsigned flags) { return SUCCESS; }
int cuDriverGetVersion(int *version) { *version = 12060; return SUCCESS; }
int cuDeviceGetCount(int *count) { *count = 1; return SUCCESS; }
int cuDeviceGet(int *device, int ordinal) { *device = ordinal; return SUCCESS; }
int cuDeviceGetName(char *name, int room, int device) { strcpy(name, "Orin"); return SUCCESS; }
int cuDeviceGetUuid(char *uuid, int device) { memset(uuid, 0, 16); return SUCCESS; }
int cuDeviceTotalMem_v2(size_t *bytes, int device) { *bytes = 1u << 30; return SUCCESS; }
int cuDeviceGetAttribute(int *value, int which, int device) { *value = which == COMPUTE_MAJOR ? 8 : which == COMPUTE_MINOR ? 7 : 0; return SUCCESS; }
int cuDevicePrimaryCtxRetain(void **primary, int device) { *primary = blocks; return SUCCESS; }
int cuDevicePrimaryCtxRelease_v2(int device) { return SUCCESS; }
int cuCtxGetCurrent(void **current) { *current = context; return SUCCESS; }
int cuCtxSetCurrent(void *current) { context = current; return SUCCESS; }
int cuCtxGetDevice(int *device) { *device = 0; return SUCCESS; }
int cuCtxGetApiVersion(void *of, unsigned *version) { *version = 3020; return SUCCESS; }
