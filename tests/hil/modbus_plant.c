/* A libmodbus server in the place of a plant. After each request it prints the request and its writable tables.
 * Usage: modbus_plant tcp PORT, or modbus_plant rtu PATH. */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int count, char **arguments) {
    int is_tcp = count == 3 && !strcmp(arguments[1], "tcp");
    modbus_t *bus = is_tcp ? modbus_new_tcp("127.0.0.1", atoi(arguments[2])) : modbus_new_rtu(arguments[2], 115200, 'N', 8, 1);
    modbus_mapping_t *map = modbus_mapping_new(2, 2, 3, 16);
    uint16_t *holding = map->tab_registers, *input = map->tab_input_registers;
    const uint16_t powers[] = {0x0000, 0x3FC0, 0xE979, 0xC2F6, 0x0000, 0x7F00}; /* 1.5, -123.456, 2^127; low word first */
    memcpy(input + 1, powers, sizeof powers);
    MODBUS_SET_INT64_TO_INT16(input, 7, -1234567890123LL);
    modbus_set_slave(bus, 17);
    int listener = is_tcp ? modbus_tcp_listen(bus, 1) : modbus_connect(bus);
    if (listener < 0) return 1;
    puts("ready");
    fflush(stdout);
    if (is_tcp) modbus_tcp_accept(bus, &listener);
    for (;;) {
        uint8_t request[MODBUS_MAX_ADU_LENGTH], *pdu = request + modbus_get_header_length(bus);
        int length = modbus_receive(bus, request);
        if (length < 0 && is_tcp) modbus_tcp_accept(bus, &listener);
        if (length <= 0) continue;
        input[0] = (uint16_t)((int16_t)holding[0] / 2);
        printf("%d %d %d ", pdu[0], pdu[1] << 8 | pdu[2], pdu[3] << 8 | pdu[4]);
        modbus_reply(bus, request, length, map);
        printf("%d %d %d\n", (int16_t)holding[0], holding[1], map->tab_bits[1]);
        fflush(stdout);
    }
}
