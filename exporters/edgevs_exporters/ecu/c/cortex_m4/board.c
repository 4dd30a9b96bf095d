/* Runs the self-check on QEMU's mps2-an386, and prints what it needed. See `make emulate`. */
#include "edgevs.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88u)
#define TIMER_CONTROL REGISTER(0x40000000u)
#define TIMER_VALUE REGISTER(0x40000004u)
#define TIMER_RELOAD REGISTER(0x40000008u)
#define INSTRUCTIONS_A_COUNT 40 /* the timer runs at 25 MHz, and with -icount shift=0 an instruction takes 1 ns */

#define SEMIHOST_WRITE 0x04u
#define SEMIHOST_EXIT 0x18u
#define EXIT_WELL 0x20026u
#define EXIT_BADLY 0x20023u

#define PAINT 0xA5C3E1F7u
#define PAINTED_WORDS 65536

extern char flash_start[], flash_end[], data_in_flash[], data_start[], data_end[], bss_end[], stack_top[];
void on_reset(void);

static edgevs vs;
static uint32_t longest_tick, longest_frame; /* in counts of the timer */

/* The linker sends the self-check's calls through these two, so that they are timed. */

bool __real_edgevs_advance(edgevs *, int64_t, edgevs_readings *);
void __real_edgevs_put_frame(edgevs *, edgevs_bus, uint32_t, const uint8_t *, size_t);

static void note_time_since(uint32_t start, uint32_t *longest)
{
    uint32_t counts = start - TIMER_VALUE;
    if (counts > *longest)
        *longest = counts;
}

bool __wrap_edgevs_advance(edgevs *own, int64_t now_us, edgevs_readings *readings)
{
    uint32_t start = TIMER_VALUE;
    bool has_ticked = __real_edgevs_advance(own, now_us, readings);
    note_time_since(start, &longest_tick);
    return has_ticked;
}

void __wrap_edgevs_put_frame(edgevs *own, edgevs_bus bus, uint32_t id, const uint8_t *data, size_t length)
{
    uint32_t start = TIMER_VALUE;
    __real_edgevs_put_frame(own, bus, id, data, length);
    note_time_since(start, &longest_frame);
}

static void semihost(uint32_t operation, uintptr_t argument)
{
    __asm__ volatile("mov r0, %0\n mov r1, %1\n bkpt 0xAB" : : "r"(operation), "r"(argument) : "r0", "r1", "memory");
}

static void print(const char *text)
{
    semihost(SEMIHOST_WRITE, (uintptr_t)text);
}

static void print_figure(const char *name, uint32_t figure)
{
    char text[12], *digit = text + sizeof text - 2;
    digit[0] = '\n';
    digit[1] = '\0';
    do {
        *--digit = (char)('0' + figure % 10);
        figure /= 10;
    } while (figure);
    print(name);
    print(digit);
}

static void on_fault(void)
{
    print("the processor faulted\n");
    semihost(SEMIHOST_EXIT, EXIT_BADLY);
}

static __attribute__((noinline)) bool check_and_measure(void)
{
    volatile uint32_t *in_use;
    __asm__ volatile("mov %0, sp" : "=r"(in_use));
    volatile uint32_t *deepest = in_use - PAINTED_WORDS;
    for (volatile uint32_t *word = deepest; word < in_use; word++)
        *word = PAINT;

    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    bool has_passed = edgevs_self_check(&vs);

    while (*deepest == PAINT)
        deepest++;
    print(has_passed ? "self-check passed\n" : "self-check FAILED\n");
    print_figure("flash bytes: ", (uintptr_t)flash_end - (uintptr_t)flash_start);
    print_figure("RAM bytes: ", (uintptr_t)bss_end - (uintptr_t)data_start);
    print_figure("stack bytes: ", (uintptr_t)in_use - (uintptr_t)deepest);
    print_figure("most instructions a tick: ", longest_tick * INSTRUCTIONS_A_COUNT);
    print_figure("most instructions a frame: ", longest_frame * INSTRUCTIONS_A_COUNT);
    return has_passed;
}

void on_reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb\n isb" : : : "memory");
    const char *initial = data_in_flash;
    for (volatile char *byte = data_start; (uintptr_t)byte < (uintptr_t)bss_end; byte++)
        *byte = (uintptr_t)byte < (uintptr_t)data_end ? *initial++ : 0;
    semihost(SEMIHOST_EXIT, check_and_measure() ? EXIT_WELL : EXIT_BADLY);
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void); /* reset, non-maskable interrupt, hard fault */
} vectors = {stack_top, {on_reset, on_fault, on_fault}};
