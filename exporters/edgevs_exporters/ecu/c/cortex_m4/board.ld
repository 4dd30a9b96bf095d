/* The memory of ARM's MPS2 board with a Cortex-M4F (AN386), as QEMU emulates it. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x21000000, LENGTH = 16M
}

ENTRY(on_reset)

/* The self-check does not call these, but they count towards the library's size. */
EXTERN(edgevs_step edgevs_put_float edgevs_put_frame edgevs_correct edgevs_save edgevs_restore edgevs_attach)

SECTIONS
{
    .board : { KEEP(*(.vectors)) *board.arm(.text* .rodata*) } > FLASH /* which is no part of the library */
    .text : { flash_start = .; *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : ALIGN(8) { data_start = .; *(.data*) . = ALIGN(8); data_end = .; } > RAM AT > FLASH
    .bss (NOLOAD) : { *(.bss*) *(COMMON) . = ALIGN(8); bss_end = .; } > RAM
    data_in_flash = LOADADDR(.data);
    flash_end = data_in_flash + SIZEOF(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
