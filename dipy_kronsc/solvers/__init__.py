"""The paper's algorithms, which know neither DIPY nor files."""
