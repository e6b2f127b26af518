# Which USB sockets belong to which VM. See hotplugger.yaml(5).
#
#   hotplugger monitor --assign VM   adds each socket that you plug something into
#   hotplugger ports                 lists the sockets and their names
#   hotplugger check                 validates this file
#   systemctl reload hotpluggerd     applies it

virtual_machines:

#  windows:
#    # Start QEMU with: -device qemu-xhci,p2=15,p3=15
#    #                  -qmp unix:/home/me/vm/qmp-sock,server=on,wait=off
#    socket: /home/me/vm/qmp-sock
#    ports:
#      - pci-0000:00:14.0-usbv2-0:1
#      - pci-0000:00:14.0-usbv2-0:2
#    exclude:
#      - class: mass-storage
#    # Keep the host's drivers off these sockets while the VM runs.
#    reserve: running
#
#  work:
#    libvirt: debian12
#    # This vendor's devices, wherever they are plugged in.
#    devices:
#      - id: "1050:*"
