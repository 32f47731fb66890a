# A boot sector that writes a counter to one sector after another through the BIOS, for ever.
# It reports each write on QEMU's debug port: + if it succeeded, ! if it failed.
        .code16
        .set    BASE, 0x7c00
start:  xor     %ax, %ax
        mov     %ax, %ds
next:   incl    BASE + counter - start
        mov     BASE + counter - start, %ax
        and     $0x1fff, %ax
        inc     %ax
        mov     %ax, BASE + sector - start
        movw    $1, BASE + count - start
        mov     $BASE + packet - start, %si
        mov     $0x4300, %ax
        mov     $0x80, %dl
        int     $0x13
        mov     $'+', %al
        jnc     report
        mov     $'!', %al
report: out     %al, $0xe9
        jmp     next

counter: .long  0
packet: .byte   16, 0
count:  .word   1
        .word   BASE, 0
sector: .quad   0
        .org    510
        .word   0xaa55
