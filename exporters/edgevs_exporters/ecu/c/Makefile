# make           builds the program `replay` for this machine
# make check     runs the self-check on this machine
# make library   builds libedgevs.a; for another processor, give CC, AR and CFLAGS
# make emulate   runs the self-check on an emulated Cortex-M4F, and prints what it needs there
# make misra     checks the library against MISRA C:2012 with cppcheck; see MISRA.md
# Run `make clean` after changing CC or CFLAGS.

CFLAGS ?= -O2 -Wall -Wextra -pedantic
ARM_CFLAGS ?= -Os -ffp-contract=fast -fno-math-errno -Wall -Wextra -pedantic
ARM_TOOLS ?= arm-none-eabi-
QEMU ?= qemu-system-arm
CPPCHECK ?= cppcheck

SOURCES := $(wildcard edgevs_*.c)
HEADERS := $(wildcard *.h)
OBJECTS := $(SOURCES:%.c=objects/%.o)
CORTEX_M4F := -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16

replay: $(wildcard replay*.c) $(OBJECTS) $(HEADERS)
	$(CC) -std=c99 $(CFLAGS) $(LDFLAGS) -o $@ $(wildcard replay*.c) $(OBJECTS) -lm

check: replay
	./replay --self-check

library: libedgevs.a

libedgevs.a: $(OBJECTS)
	$(AR) rcs $@ $(OBJECTS)

objects/%.o: %.c $(HEADERS)
	@mkdir -p objects
	$(CC) -std=c99 $(CFLAGS) -c -o $@ $<

objects/cortex_m4.elf: cortex_m4/board.c cortex_m4/board.ld $(SOURCES) $(HEADERS)
	@mkdir -p objects
	$(ARM_TOOLS)gcc -std=c99 $(CORTEX_M4F) $(ARM_CFLAGS) -I. -c -o objects/board.arm cortex_m4/board.c
	$(ARM_TOOLS)gcc -std=c99 $(CORTEX_M4F) $(ARM_CFLAGS) -ffunction-sections -fdata-sections \
		--specs=nano.specs -nostartfiles -T cortex_m4/board.ld -Wl,--gc-sections \
		-Wl,--wrap=edgevs_advance,--wrap=edgevs_put_frame -o $@ objects/board.arm $(SOURCES) -lm

emulate: objects/cortex_m4.elf
	$(QEMU) -machine mps2-an386 -display none -monitor none -serial none -semihosting -icount shift=0 \
		-kernel $<

# It checks a copy whose weights are zeros, since the addon takes many minutes over so many numbers.
misra:
	@mkdir -p objects/misra
	cp $(SOURCES) $(HEADERS) objects/misra
	sed '/ weights[0-9a-z_]*\[[0-9]*\] = {$$/,/^};/{s/= {$$/= {0};/;s/^ .*//;s/^};//;}' edgevs_graphs.c \
		> objects/misra/edgevs_graphs.c
	sed -n 's/^| \([0-9][0-9.]*\) |.*/misra-c2012-\1/p' MISRA.md > objects/misra/deviations.txt
	cd objects/misra && $(CPPCHECK) --quiet --std=c99 --platform=unix32 --addon=misra --template='{file}:{line}: {id}' \
		--suppressions-list=deviations.txt $(SOURCES) > findings.txt 2>&1 || echo "cppcheck failed" >> findings.txt
	@! grep . objects/misra/findings.txt

clean:
	rm -rf objects replay libedgevs.a

.PHONY: check library emulate misra clean
