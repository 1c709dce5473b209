/* Starts newlib on QEMU's mps2-an386 board, whose first 4 MiB are all writable. */
#include <stdint.h>

extern void _start(void);

static void reset(void) {
    *(volatile uint32_t *)0xE000ED88u |= 0xFu << 20; /* switch the floating-point unit on */
    __asm volatile("dsb; isb");
    _start();
}

__attribute__((section(".vectors"), used)) const struct {
    uint32_t stack;
    void (*entry)(void);
} vectors = {0x20010000u, reset};
