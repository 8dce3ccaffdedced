"""Links to hardware: serial, Modbus and CAN."""
