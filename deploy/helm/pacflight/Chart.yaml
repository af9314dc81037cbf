apiVersion: v2
name: pacflight
description: A SQL server that lets analysts query personal data without seeing any person
type: application
version: 0.1.0
appVersion: "0.1.0"
