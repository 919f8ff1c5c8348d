<?xml version="1.0"?>
<!-- The watchdog and rosbridge. Start the vendor's driver first: roslaunch jetracer jetracer.launch -->
<launch>
  <!-- rosbridge has no authentication: whoever reaches this address and port can drive the car. -->
  <arg name="address" default="0.0.0.0"/>
  <arg name="port" default="9090"/>
  <arg name="cmd_vel" default="/cmd_vel"/>
  <arg name="max_speed" default="1.0"/>
  <!-- The limit on angular.z: radians, or rad/s for a driver that takes a yaw rate. -->
  <arg name="max_turn" default="0.6"/>
  <arg name="python" default="python"/>

  <!-- If the watchdog ends, rosbridge ends with it. -->
  <node pkg="zrls_onboard" type="watchdog.py" name="zrls_watchdog"
        launch-prefix="$(arg python)" required="true" output="screen">
    <param name="max_speed" value="$(arg max_speed)"/>
    <param name="max_turn" value="$(arg max_turn)"/>
    <remap from="cmd_vel" to="$(arg cmd_vel)"/>
  </node>

  <!-- rosbridge's own launch file would listen on every address, whatever it was told. -->
  <node pkg="rosbridge_server" type="rosbridge_websocket" name="rosbridge_websocket"
        launch-prefix="$(arg python) $(find zrls_onboard)/bridge.py $(arg address) $(arg port)"
        required="true" output="screen">
    <param name="address" type="str" value="$(arg address)"/>
    <param name="port" value="$(arg port)"/>
    <!-- Without pings, a client that has vanished holds up the topics for every later one. -->
    <param name="websocket_ping_interval" value="1"/>
    <param name="websocket_ping_timeout" value="2"/>
  </node>
</launch>
