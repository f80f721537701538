<?xml version="1.0" encoding="UTF-8"?>
<!-- It only names the libraries that Jetcd.java needs. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>pulsetree.test</groupId>
  <artifactId>jetcd</artifactId>
  <version>0</version>
  <dependencies>
    <dependency>
      <groupId>io.etcd</groupId>
      <artifactId>jetcd-core</artifactId>
      <version>0.8.6</version>
    </dependency>
  </dependencies>
</project>
