/* Starts a program on the emulated Cortex-M4F, with the files of the desk. */
#include <stdint.h>
#include <string.h>
#include <unistd.h>

extern char data_in_flash[], data_start[], data_end[], bss_end[], stack_top[];
void initialise_monitor_handles(void);
void on_reset(void);
void _fini(void);
int main(void);

void _fini(void)
{
}

static void on_fault(void)
{
    _exit(3);
}

void on_reset(void)
{
    *(volatile uint32_t *)0xE000ED88u |= 0xFu << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb\n isb" : : : "memory");
    memcpy(data_start, data_in_flash, (uintptr_t)data_end - (uintptr_t)data_start);
    memset(data_end, 0, (uintptr_t)bss_end - (uintptr_t)data_end);
    initialise_monitor_handles();
    _exit(main());
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {on_reset, on_fault, on_fault}};
