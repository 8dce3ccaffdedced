/* STM32F405 at 168 MHz, without a crystal. USART1 is on PA9 (TX) and PA10 (RX); PA8 is high while it is running. */
#include "gs_board.h"
#include "gs_device.h"
#include "registers.h"

#define CORE_MHZ 168u
#define APB2_HZ 84000000u
#define CYCLES_PER_MS (CORE_MHZ * 1000)
#define RUNNING_PIN 8
#define RING_BYTES 2048u

static struct gs_device device;
static volatile uint64_t milliseconds;
static volatile uint8_t ring[RING_BYTES];
static volatile uint32_t ring_written, ring_read;

static void start_clock(void)
{
    /* Real silicon has its oscillator ready here. QEMU has no clock controller, and is at 168 MHz already. */
    if (!(RCC_CR & RCC_HSIRDY)) return;
    FLASH_ACR = FLASH_PREFETCH_AND_CACHES | 5; /* wait states, for 2.7 to 3.6 V */
    while ((FLASH_ACR & 7) != 5) {}
    /* 16 MHz / M 8 * N 168 / P 2, and Q 7. The mask keeps the reserved bits. */
    RCC_PLLCFGR = (RCC_PLLCFGR & UINT32_C(0xF0BC8000)) | 8 | 168 << 6 | UINT32_C(7) << 24;
    RCC_CR |= RCC_PLLON;
    while (!(RCC_CR & RCC_PLLRDY)) {}
    RCC_CFGR = 5 << 10 | 4 << 13; /* APB1 at a quarter, APB2 at half */
    RCC_CFGR |= 2;                /* run from the PLL */
    while ((RCC_CFGR >> 2 & 3) != 2) {}
}

static void start_usart(void)
{
    RCC_AHB1ENR |= RCC_GPIOAEN;
    RCC_APB2ENR |= RCC_USART1EN;
    (void)RCC_APB2ENR; /* a clock takes two bus cycles to start */
    GPIOA_AFRH |= 7 << 4 | 7 << 8;
    GPIOA_OSPEEDR |= UINT32_C(1) << 18;
    GPIOA_PUPDR |= UINT32_C(1) << 20; /* an open RX line stays idle */
    GPIOA_MODER |= UINT32_C(1) << 2 * RUNNING_PIN | UINT32_C(2) << 18 | UINT32_C(2) << 20;
    USART1_BRR = (APB2_HZ + GS_BAUD / 2) / GS_BAUD;
    USART1_CR1 = USART_UE | USART_TE | USART_RE | USART_RXNEIE;
    NVIC_ISER(USART1_IRQ) = BIT(USART1_IRQ % 32);
}

void systick_handler(void)
{
    milliseconds++;
}

/* A byte that finds the ring full is lost, and the CRC drops its frame. */
void usart1_handler(void)
{
    while (USART1_SR & (USART_RXNE | USART_ORE)) {
        uint8_t byte = (uint8_t)USART1_DR;
        if (ring_written - ring_read < RING_BYTES) ring[ring_written++ % RING_BYTES] = byte;
    }
}

size_t gs_board_read(uint8_t *bytes, size_t capacity)
{
    IWDG_KR = IWDG_FEED;
    /* With interrupts masked, a byte cannot slip in between the test and the sleep; it still wakes the core. */
    __asm__ volatile("cpsid i" ::: "memory");
    if (ring_read == ring_written) __asm__ volatile("wfi");
    __asm__ volatile("cpsie i; isb" ::: "memory");
    size_t count = 0;
    for (; count < capacity && ring_read != ring_written; ring_read++) bytes[count++] = ring[ring_read % RING_BYTES];
    return count;
}

void gs_board_write(const uint8_t *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        IWDG_KR = IWDG_FEED;
        while (!(USART1_SR & USART_TXE)) {}
        USART1_DR = bytes[i];
    }
}

uint64_t gs_board_nanoseconds(void)
{
    static uint64_t latest_ns;
    uint64_t whole_ms;
    uint32_t cycles_left;
    do {
        whole_ms = milliseconds;
        cycles_left = SYST_CVR;
    } while ((SCB_ICSR & SCB_SYSTICK_PENDING) || whole_ms != milliseconds);
    uint64_t now_ns = whole_ms * 1000000 + (CYCLES_PER_MS - cycles_left) % CYCLES_PER_MS * 1000 / CORE_MHZ;
    if (now_ns > latest_ns) latest_ns = now_ns; /* an emulator may show the count before its interrupt */
    return latest_ns;
}

void gs_board_apply(const struct gs_model *model, bool safe)
{
    (void)model;
    GPIOA_BSRR = BIT(safe ? RUNNING_PIN + 16 : RUNNING_PIN);
}

int main(void)
{
    start_clock();
    SYST_RVR = CYCLES_PER_MS - 1;
    SYST_CVR = 0;
    SYST_CSR = SYST_RUN_ON_CORE_CLOCK;
    start_usart();
    IWDG_KR = IWDG_START; /* resets the chip when a step hangs for about half a second */
    gs_device_init(&device);
    for (;;) gs_device_poll(&device);
}
