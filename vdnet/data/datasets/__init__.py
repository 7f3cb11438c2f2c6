"""Datasets of labelled cases, from manifests, folders of exports, BIDMC, Paris and lists."""
