"""The paper's engine: a decision rule turns a model into a cone program for `jaxrs.conic`."""
